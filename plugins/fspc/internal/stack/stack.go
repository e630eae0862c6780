// Package stack sizes the stacks of short-lived goroutines. Packages session and search call it at
// the start of each goroutine that sends or answers a step. Nothing blocks.
package stack

import "runtime"

// Grow gives a new goroutine the 8 kB of stack that a step needs. Left to itself, the runtime
// doubles the stack deep inside the step, and must then adjust every frame.
//
//go:noinline
func Grow() {
	var frame [5 << 10]byte
	runtime.KeepAlive(&frame)
}
