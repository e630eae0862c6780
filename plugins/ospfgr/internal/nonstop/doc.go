// Package nonstop stands in for an OSPF daemon that has ended or hangs, as a pure state machine: packets
// and the time go in, and packets come out. It is the router to the neighbours, and the neighbours to
// the next daemon. One goroutine owns a Machine, which does no I/O, takes no lock and never blocks.
// What is particular to OSPFv2 is in ospfv2.go and rule.go.
//
//	Phase          Event                                                    Next
//	Loading        the LSDB is complete                                     StandingIn
//	StandingIn     a daemon is ready                                        Synchronising
//	Synchronising  the daemon's adjacencies are at the gate, and it and     Draining
//	               the neighbours have been sent every LSA
//	Draining       they have acknowledged every LSA: the gate opens         Relaying
//	Draining       an adjacency of the daemon's starts again                Synchronising
//	Relaying       an adjacency of the daemon's starts again                Synchronising
//	Relaying       the routes are back, and its own LSAs have settled       SteppedAside
//	Relaying       a reason to give up, while the daemon routes             SteppedAside
//	any            the daemon ends                                          StandingIn
//	any            a reason to give up (see rule.go and network.go)         GaveUp
//
// No LSA that the machine acknowledges is lost, even if its process dies. Until the gate opens, each of the
// daemon's adjacencies waits for an LSA that no router has (see gate). Without the machine, the daemon asks
// the real neighbour for it, which resets the adjacency. From Draining on, and while a daemon that hung may
// still be Full, the machine acknowledges nothing of the neighbours'.
package nonstop
