package guest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// An archive writes the "newc" cpio format of an initramfs. The kernel unpacks
// archives that follow each other into one tree. All files belong to root.
type archive struct{ w *bufio.Writer }

// add leaves write errors to finish.
func (a archive) add(name string, mode uint32, data []byte) {
	const headerSize = 110
	var zeros [4]byte
	fmt.Fprintf(a.w, "070701%08x%08x%016x%08x%08x%08x%032x%08x%08x%s\x00", 0, mode, 0, 1, 0, len(data), 0, len(name)+1, 0, name)
	_, _ = a.w.Write(zeros[:-(headerSize+len(name)+1)&3])
	_, _ = a.w.Write(data)
	_, _ = a.w.Write(zeros[:-len(data)&3])
}

func (a archive) finish() error {
	a.add("TRAILER!!!", 0, nil)
	return a.w.Flush()
}

// packTree writes the tree at root to an archive file.
func packTree(root, file string) error {
	f, err := os.Create(file)
	if err != nil {
		return err
	}
	a := archive{bufio.NewWriter(f)}
	err = fs.WalkDir(os.DirFS(root), ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case d.IsDir():
			a.add(name, unix.S_IFDIR|0o755, nil)
		case d.Type() == fs.ModeSymlink:
			var target string
			target, err = os.Readlink(filepath.Join(root, name))
			a.add(name, unix.S_IFLNK|0o777, []byte(target))
		default:
			var data []byte
			data, err = os.ReadFile(filepath.Join(root, name))
			a.add(name, unix.S_IFREG|0o755, data)
		}
		return err
	})
	return errors.Join(err, a.finish(), f.Close())
}

// initrd returns the image's tree followed by c's programs, in a file that has
// no name and so cannot be left behind.
func (i image) initrd(c Command) (_ *os.File, err error) {
	fd, err := unix.MemfdCreate("initrd", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), "initrd")
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	tree, err := os.Open(i.tree())
	if err != nil {
		return nil, err
	}
	defer tree.Close()
	if _, err := io.Copy(f, tree); err != nil {
		return nil, err
	}

	a := archive{bufio.NewWriter(f)}
	a.add("init", unix.S_IFREG|0o755, []byte(initScript(c)))
	for _, program := range append([]string{c.Program}, c.Beside...) {
		data, err := os.ReadFile(program)
		if err != nil {
			return nil, err
		}
		a.add(binDir[1:]+"/"+filepath.Base(program), unix.S_IFREG|0o755, data)
	}
	return f, a.finish()
}
