package disk

import (
	"os"
	"sync/atomic"
)

// A Folder is a place in a tree. It holds no descriptor, so any number of them
// can wait in a queue.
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

// An openDir is closed when the cursor has left it and nobody holds it.
type openDir struct {
	Dir
	holds atomic.Int32 // besides the cursor's
}

func (d *openDir) letGo() {
	if d.holds.Add(-1) < 0 {
		File(d.Dir).Close()
	}
}

// Hold is Open, but the folder stays valid until any goroutine calls letGo. That is never nil.
func (c *Cursor) Hold(f *Folder) (dir Dir, letGo func(), err error) {
	if dir, err = c.Open(f); err != nil {
		return dir, func() {}, err
	}
	c.dirs[f.depth].holds.Add(1)
	return dir, c.dirs[f.depth].letGo, nil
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
		dir.letGo()
	}
	c.folders, c.dirs = c.folders[:depth], c.dirs[:depth]
}

// Close closes the chain.
func (c *Cursor) Close() { c.closeFrom(0) }

// Adopt turns the result of an open call into a File.
func Adopt(file *os.File, err error) (File, error) {
	if err != nil {
		return -1, err
	}
	defer func() { _ = file.Close() }()
	return File(file.Fd()).dup()
}
