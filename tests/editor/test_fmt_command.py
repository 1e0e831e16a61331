import subprocess
import sys

import pytest

MESSY, TIDY = b"param  a=1", b"param a = 1\n"


@pytest.fixture
def fmt(tmp_path):
    for name, content in {"messy.rel": MESSY, "tidy.rel": TIDY, "broken.rel": b"param  a="}.items():
        (tmp_path / name).write_bytes(content)

    def run(*arguments, stdin=b""):
        command = [
            sys.executable,
            "-m",
            "relc",
            "fmt",
            *(a if a[0] == "-" else tmp_path / a for a in arguments),
        ]
        return subprocess.run(command, input=stdin, capture_output=True, timeout=60)

    return run


def test_check_names_what_needs_formatting_and_changes_nothing(fmt, tmp_path):
    result = fmt("--check", "messy.rel", "tidy.rel")
    assert (result.returncode, result.stdout.decode().strip()) == (
        1,
        f"{tmp_path / 'messy.rel'} needs formatting",
    )
    assert (tmp_path / "messy.rel").read_bytes() == MESSY
    assert fmt("--check", "tidy.rel").returncode == 0


def test_bad_files_do_not_stop_the_others(fmt, tmp_path):
    written = (tmp_path / "tidy.rel").stat().st_mtime_ns
    result = fmt("broken.rel", "absent.rel", "messy.rel", "tidy.rel")
    assert result.returncode == 2
    assert b"broken.rel:1:10" in result.stderr and b"absent.rel" in result.stderr
    assert (tmp_path / "broken.rel").read_bytes() == b"param  a="
    assert (tmp_path / "messy.rel").read_bytes() == TIDY
    assert (tmp_path / "tidy.rel").stat().st_mtime_ns == written


def test_standard_input_goes_to_standard_output_in_its_own_encoding(fmt):
    result = fmt("-", stdin="param é=1\r\n".encode("utf-16"))
    assert (result.returncode, result.stdout) == (0, "param é = 1\r\n".encode("utf-16"))
