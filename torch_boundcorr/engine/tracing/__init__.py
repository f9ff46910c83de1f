"""Record a Pyro program, compile it, and hold the compiled code to the program itself."""
