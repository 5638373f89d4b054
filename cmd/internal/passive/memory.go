package passive

// flowMemory is what all flows together may hold beyond their table entries.
const flowMemory = 40 << 20

// account is one flow's share of that memory.
type account struct {
	used *int
	held int
	// large flows may use a reserve, so that a crowd of small ones cannot shut them out.
	large bool
}

func (a *account) take(n int) bool {
	limit := flowMemory * 3 / 4
	if a.large {
		limit = flowMemory
	}
	if *a.used+n > limit {
		return false
	}
	*a.used += n
	a.held += n
	return true
}

func (a *account) release() {
	*a.used -= a.held
	a.held = 0
}
