// Starts `relc lsp` for .rel files. Highlighting and snippets work without it.

const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

async function start() {
  const command = vscode.workspace.getConfiguration("relc").get("path") || "relc";
  client = new LanguageClient(
    "relc",
    "relc",
    { command, args: ["lsp"] },
    {
      documentSelector: [
        { language: "rel", scheme: "file" },
        { language: "rel", scheme: "untitled" },
      ],
    },
  );
  try {
    await client.start();
  } catch {
    explainFailure(command);
  }
}

async function explainFailure(command) {
  const message = `Could not run "${command} lsp". Install relc, or set relc.path to the program.`;
  if (await vscode.window.showErrorMessage(message, "Open settings")) {
    vscode.commands.executeCommand("workbench.action.openSettings", "relc.path");
  }
}

async function stop() {
  if (client?.isRunning()) await client.stop();
}

async function restart() {
  await stop();
  await start();
}

exports.activate = (context) => {
  context.subscriptions.push(
    vscode.commands.registerCommand("relc.restart", restart),
    vscode.workspace.onDidChangeConfiguration((change) => change.affectsConfiguration("relc.path") && restart()),
  );
  return start();
};

exports.deactivate = stop;
