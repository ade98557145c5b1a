"""One conditional gradient loop, with its step rules, correctors and multipliers."""
