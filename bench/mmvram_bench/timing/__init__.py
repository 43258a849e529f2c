"""The clocks, the loop in which contenders take turns, and the watch for other work on the machine."""
