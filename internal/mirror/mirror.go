// Package mirror keeps a copy of a set, such as a list of gNMI state, in step with it by sending
// only what changed. A plugin uses a [Map] on one goroutine, and only its callbacks may block.
package mirror

import "reflect"

// A Map remembers what the copy holds. The zero Map stands for an empty copy.
type Map[K, V comparable] map[K]V

// Update makes the copy hold now, which it keeps. It withdraws before it publishes.
func (m *Map[K, V]) Update(now map[K]V, publish func(K, V), withdraw func(K)) {
	m.update(now, func(a, b V) bool { return a == b }, publish, withdraw)
}

// UpdateDeep is Update for values that point to their content, as ygot's structs do.
func (m *Map[K, V]) UpdateDeep(now map[K]V, publish func(K, V), withdraw func(K)) {
	m.update(now, func(a, b V) bool { return reflect.DeepEqual(a, b) }, publish, withdraw)
}

func (m *Map[K, V]) update(now map[K]V, equal func(a, b V) bool, publish func(K, V), withdraw func(K)) {
	for k := range *m {
		if _, still := now[k]; !still {
			withdraw(k)
		}
	}
	for k, v := range now {
		if old, had := (*m)[k]; !had || !equal(old, v) {
			publish(k, v)
		}
	}
	*m = now
}
