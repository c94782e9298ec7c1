"""Units with a state: the automaton of `Runs`, its linear form, and its dynamic program."""
