package disk

import (
	"os"
	"sync/atomic"
)

// A Folder names a folder by its parent and its name. It holds no descriptor, so any number of
// them can wait in a queue. A Cursor opens it.
type Folder struct {
	parent *Folder
	name   string
	depth  int
	open   func() (File, error)
}

// Top returns the top of a tree, which open opens.
func Top(open func() (File, error)) *Folder { return &Folder{open: open} }

// Child returns the folder called name inside f.
func (f *Folder) Child(name string) *Folder {
	return &Folder{parent: f, name: name, depth: f.depth + 1}
}

// A Cursor keeps one chain of folders open, from the top down. Visiting a tree
// in order opens each folder once. It belongs to one goroutine.
type Cursor struct {
	folders []*Folder
	dirs    []*openDir
}

// An openDir is reference-counted: it is closed when the cursor has left it and every Hold has
// been released.
type openDir struct {
	Dir
	holds atomic.Int32 // references besides the cursor's own
}

func (d *openDir) release() {
	if d.holds.Add(-1) < 0 {
		File(d.Dir).Close()
	}
}

// Hold is like Open, but the folder stays open until release is called, from any goroutine.
// release is never nil.
func (c *Cursor) Hold(f *Folder) (dir Dir, release func(), err error) {
	if dir, err = c.Open(f); err != nil {
		return dir, func() {}, err
	}
	c.dirs[f.depth].holds.Add(1)
	return dir, c.dirs[f.depth].release, nil
}

// Open returns the folder, valid until the cursor moves to one not inside it.
func (c *Cursor) Open(f *Folder) (Dir, error) {
	if f.depth < len(c.folders) && c.folders[f.depth] == f {
		return c.dirs[f.depth].Dir, nil
	}
	file, err := c.descend(f)
	if err != nil {
		return -1, err
	}
	c.closeFrom(f.depth)
	c.folders, c.dirs = append(c.folders, f), append(c.dirs, &openDir{Dir: Dir(file)})
	return Dir(file), nil
}

func (c *Cursor) descend(f *Folder) (File, error) {
	if f.parent == nil {
		return f.open()
	}
	parent, err := c.Open(f.parent)
	if err != nil {
		return -1, err
	}
	return parent.Open(f.name, DirFlags)
}

func (c *Cursor) closeFrom(depth int) {
	for _, dir := range c.dirs[depth:] {
		dir.release()
	}
	c.folders, c.dirs = c.folders[:depth], c.dirs[:depth]
}

// Close closes the chain.
func (c *Cursor) Close() { c.closeFrom(0) }

// Adopt turns the result of os.OpenFile into a File, and closes the original.
func Adopt(file *os.File, err error) (File, error) {
	if err != nil {
		return -1, err
	}
	defer func() { _ = file.Close() }()
	return File(file.Fd()).dup()
}
