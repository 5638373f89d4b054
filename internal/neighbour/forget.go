package neighbour

// Forget drops every neighbour, for when the link may now lead somewhere else.
func (t *Table) Forget() {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	clear(t.entries)
	t.version.Add(1)
}
