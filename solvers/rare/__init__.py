"""Currents carried by events too rare to wait for: solve the waiting, and simulate only the events.

The *resting* states are those in which the circuit spends nearly all its time, with its wires
settled. Their rate equation is solved exactly. A *move* is a transition, and a *kick* is one that
puts charge on a wire. An *exit* is a kick, or a move out of the resting states. It starts an
*excursion*: a trajectory that is simulated until the circuit rests again. Exits are sampled in
groups, the *strata*.

A *gain* is anything that adds up over time, such as the charge through a contact. A state's
*prospects* are the mean gain to come from there, beyond that from the likeliest state. The *survey*
is a first, rough solution with the wires held fixed. The *trial run* is a first sample, which
decides how many excursions each stratum gets, and is then dropped.
"""
