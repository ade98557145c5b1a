"""The calculus behind `fw.loss`. It imports SymPy, so it is loaded only on first use."""
