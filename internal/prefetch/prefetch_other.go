//go:build !amd64

package prefetch

// ForWriting does nothing on this processor.
func ForWriting([]byte) {}
