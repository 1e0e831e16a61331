"""Editor support: highlighting, the textX plugin and the language server."""
