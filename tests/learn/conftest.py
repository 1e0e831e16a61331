import pytest

import relc
from tests.learn.tracing import as_otlp_lines


@pytest.fixture
def learn(tmp_path):
    """Learns from a file's content or from a list of calls, and checks that the model compiles cleanly."""

    def learn(traces, predict=False, **options):
        content = as_otlp_lines(traces) if isinstance(traces, list) else traces
        path = tmp_path / "traces"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        learned = relc.learn_model(path, predict=predict, **options)
        assert [str(found) for found in relc.loads(learned.text).warnings] == []
        return learned

    return learn
