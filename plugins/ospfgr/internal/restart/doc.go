// Package restart is the restarting router of RFC 3623 §2 and §5 and RFC 5187, as a pure
// state machine: the time and the router's state go in, and actions come out. Each version
// of OSPF has a Machine, and a Group makes one restart and one verdict of the two. The
// engine calls them from one goroutine. They do no I/O, take no lock and never block.
//
// phases.go makes every transition in this table. "idle" is no restart in progress.
// The last column is the exit reason. A restart that is Settling already has one.
//
//	Phase      Event                                            Next       Reason
//	idle       Prepare is called, and no finding stops it       Preparing
//	idle       the RIB daemon crashes, and a restart is safe    Preparing
//	idle       the daemon crashes, and a restart is safe        Away
//	idle       the daemon ends in any other way                 idle       shut-down, crash-loop, not-protected
//	Preparing  every neighbour has acknowledged the grace-LSA   Prepared
//	Preparing  a neighbour has not, after ackTimeout            idle       not-acknowledged
//	Preparing  the plugin restarts while the daemon runs        idle       aborted
//	Preparing  the daemon ends                                  as from Prepared
//	Prepared   the daemon ends, and leaves its LSAs             Away
//	Prepared   the daemon ends, and flushes its LSAs            idle       shut-down
//	Away       a new daemon runs                                Resyncing
//	Away       an adjacency breaks, or (strict) an LSA changes  idle       topology-changed
//	Resyncing  every adjacency is Full again                    Settling   completed
//	Resyncing  an adjacency breaks                              Settling   topology-changed
//	Resyncing  the daemon stops waiting for an adjacency        Settling   timed-out
//	Resyncing  Abort is called                                  Settling   aborted, host-failure
//	Resyncing  the daemon crashes                               Away
//	Resyncing  the daemon shuts down, or crashes too often      idle       shut-down, crash-loop
//	Settling   an adjacency breaks                              Settling   topology-changed replaces completed
//	Settling   the routes have settled, or the daemon ends      idle
//	any other  Abort is called                                  idle       aborted, host-failure
//	any        the grace period ends                            idle       timed-out
//	any        the host no longer holds the routes              idle       host-failure
//	any        the configuration no longer allows the restart   idle       aborted
//	any        the machine has rebooted                         idle       rebooted
//
// A non-stop restart sends no grace-LSA, so Prepare leads straight to Prepared. From Away until the
// stand-in has stepped aside, nonstop.go makes these transitions in place of those for Away, Resyncing and Settling:
//
//	idle       the daemon hangs (also from Prepared)            Away
//	Away       a new daemon runs, or the one that hung wakes    Resyncing
//	Away       the host cannot stand in, and neighbours help    Away       (a graceful restart from here)
//	Resyncing  it is Full with the stand-in, and routes         Settling   completed
//	Resyncing  it forms no adjacency with the stand-in          idle       timed-out
//	Settling   the routes have settled, and it steps aside      idle
//	any        the daemon crashes                               Away
//	any        the daemon shuts down, or crashes too often      idle       shut-down, crash-loop
//	any        the stand-in gives up, or a link goes down       idle       topology-changed
//	any        the host ends it, or the plugin restarts         idle       host-failure
package restart
