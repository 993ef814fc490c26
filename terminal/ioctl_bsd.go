//go:build unix && !linux

package terminal

// fionread is FIONREAD on macOS and the BSDs, which x/sys/unix does not name.
const fionread = 0x4004667f
