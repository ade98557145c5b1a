"""One file a pass. Each records how to undo itself."""
