package frr

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// An instance is one of the sets of daemons that may share a file system. FRR's
// flag -N gives it a name, the pathspace, and directories of that name.
type instance struct {
	// runDir has its sockets. It is as FRR sees it.
	runDir string
	// pathspace is "" for the default instance.
	pathspace string
}

// instanceAt judges by the directory's name, until a daemon's flags are known.
func instanceAt(runDir string) instance {
	i := instance{runDir: filepath.Clean(runDir)}
	if strings.HasSuffix(filepath.Dir(i.runDir), DefaultRunDir) {
		i.pathspace = filepath.Base(i.runDir)
	}
	return i
}

// defaultRunDir is the run directory of the default instance.
func (i instance) defaultRunDir() string {
	if filepath.Base(i.runDir) == i.pathspace {
		return filepath.Dir(i.runDir)
	}
	return i.runDir
}

// Of the flags that take no value, only -d is commonly joined to another.
var pathspaceFlag = regexp.MustCompile(`\x00(?:-d?N\x00?|--pathspace[=\x00])([^\x00/.]+)`)

// pathspaceOf reads a daemon's command line.
func pathspaceOf(args []string) string {
	if m := pathspaceFlag.FindStringSubmatch(strings.Join(args, "\x00")); m != nil {
		return m[1]
	}
	return ""
}

// Pathspace returns the name that FRR's flag -N gave this instance, if any.
func (f *FRR) Pathspace() string {
	i, _ := f.instance()
	return i.pathspace
}

// instance returns the instance that is followed. certain is false while none
// of its daemons has been seen, if there are others that it could turn out to be.
func (f *FRR) instance() (_ instance, certain bool) {
	f.mu.Lock()
	i, attached, root := f.followed, f.attached, f.root
	f.mu.Unlock()
	return i, attached || root == "" || len(namedRunDirs(root, i.runDir)) == 0
}

// namedRunDirs lists the run directories of named instances within runDir.
func namedRunDirs(root, runDir string) (dirs []string) {
	entries, _ := os.ReadDir(filepath.Join(root, runDir))
	for _, e := range entries {
		if dir := filepath.Join(runDir, e.Name()); e.IsDir() && hasSocket(root, dir, Zebra) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

func hasSocket(root, runDir string, name Name) bool {
	return exists(filepath.Join(root, runDir, string(name)+".vty"))
}

// attachInstance attaches to new daemons. The first instance that is found in
// this network namespace is followed for good, so that none takes its place
// while it restarts.
func (f *FRR) attachInstance(ctx context.Context, root string) ([]*Daemon, error) {
	i, certain := f.instance()
	found, problem := f.attachAll(ctx, root, i.runDir)
	if certain || len(found) > 0 {
		return found, problem
	}
	for _, dir := range namedRunDirs(root, i.runDir) {
		if found, _ := f.attachAll(ctx, root, dir); len(found) > 0 {
			return found, nil
		}
	}
	return nil, problem
}

// SharesStateFile reports whether another instance's ospfd may read or write
// this one's state file. Before FRR 10, all instances have the same.
func (f *FRR) SharesStateFile() bool {
	i, _ := f.instance()
	root, _ := f.Root()
	files := StateFile{f, Ospfd}.find()
	if _, separate := files[i.stateFile(Ospfd)]; separate || len(files) == 0 {
		return false
	}
	return slices.ContainsFunc(append(namedRunDirs(root, i.defaultRunDir()), i.defaultRunDir()), func(dir string) bool {
		return dir != i.runDir && hasSocket(root, dir, Ospfd)
	})
}
