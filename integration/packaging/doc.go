// Package packaging holds the tests of what Pillion ships: the Debian package
// under systemd, the SONiC extension, and the demos outside a checkout. They
// need Docker, and `make package-test` runs them.
package packaging
