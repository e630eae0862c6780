package frr

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Prepare has an OSPF daemon send grace-LSAs, and keep its LSAs when it is stopped.
// FRR has no command that undoes it: the daemon stays prepared, with the
// graceful-restart line in its running configuration, until it next starts.
func (d *Daemon) Prepare(ctx context.Context, period time.Duration) error {
	status, err := d.OSPFStatus(ctx)
	if err != nil {
		return err
	}
	if len(status.Instances) == 0 {
		return fmt.Errorf("%s has no OSPF instance", d.Name)
	}
	lines := map[string][]string{}
	for vrf := range status.Instances {
		lines[vrf] = []string{fmt.Sprintf("graceful-restart grace-period %d", period/time.Second)}
	}
	if err := d.configure(ctx, lines); err != nil {
		return err
	}
	family := map[Name]string{Ospfd: "ip", Ospf6d: "ipv6"}[d.Name]
	_, err = d.vty.run(ctx, "graceful-restart prepare "+family+" ospf")
	return err
}

var (
	// ErrNoStateFile means that an OSPF daemon keeps its restart state in no known place.
	ErrNoStateFile = errors.New("the daemon's graceful-restart state file was not found")
	// ErrOutOfReach means that FRR's container does not run, or that it is not
	// known yet which instance is this router's.
	ErrOutOfReach = errors.New("FRR's files are out of reach")
)

// A StateFile is where an OSPF daemon looks, when it starts, for a restart in progress.
type StateFile struct {
	FRR    *FRR
	Daemon Name
}

// Known reports whether the daemon has been seen to make one.
func (s StateFile) Known() bool { return len(s.find()) > 0 }

// stateFile is where a daemon looks first, from FRR 10 on.
func (i instance) stateFile(d Name) string {
	return filepath.Join("/var/lib/frr", i.pathspace, string(d)+".json")
}

// fallbackStateFile is where it looks if there is no stateFile, as after an upgrade.
func (i instance) fallbackStateFile(d Name) string {
	return filepath.Join(i.runDir, string(d)+"-gr.json")
}

// oldStateFile is where FRR 8 and 9 look, whatever the instance's name.
func (i instance) oldStateFile(d Name) string {
	return filepath.Join(i.defaultRunDir(), string(d)+"-gr.json")
}

// find returns the state files that this instance's daemon has made,
// which it does as soon as it has an OSPF instance. One that was seen and is
// gone, as in a new container, is still returned.
func (s StateFile) find() map[string]fs.FileInfo {
	f := s.FRR
	i, certain := f.instance()
	f.mu.Lock()
	defer f.mu.Unlock()
	files := f.stateFiles[s.Daemon]
	see := func(name string) {
		if info, err := os.Lstat(filepath.Join(f.root, name)); certain && f.root != "" && err == nil && info.Mode().IsRegular() {
			files[name] = info
		}
	}
	see(i.stateFile(s.Daemon))
	if _, upgraded := files[i.stateFile(s.Daemon)]; !upgraded || i.pathspace == "" {
		see(i.oldStateFile(s.Daemon))
	}
	return maps.Clone(files)
}

// forgetOld leaves the old file to the other instances, unless it is found to be in use again.
func (s StateFile) forgetOld() {
	f := s.FRR
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, upgraded := f.stateFiles[s.Daemon][f.followed.stateFile(s.Daemon)]; upgraded {
		delete(f.stateFiles[s.Daemon], f.followed.oldStateFile(s.Daemon))
	}
}

// A RestartState is what a starting daemon is told. If Until has passed, it
// starts normally, and has zebra drop any routes kept for the last run.
type RestartState struct {
	VRFs  []string
	Until time.Time
	// TrailerSequence, unless nil, is the high word of the last ospf6d's sequence
	// numbers. The next must begin above it, even in a new container (RFC 7166 §4.1).
	TrailerSequence *uint32
}

// Write sets what the next daemon is told, which may be of another release.
func (s StateFile) Write(state RestartState) error {
	return s.edit(func(instances map[string]instanceState) {
		for _, vrf := range state.VRFs {
			if instances[vrf] == nil {
				instances[vrf] = instanceState{}
			}
			instances[vrf]["timestamp"] = fmt.Append(nil, state.Until.Unix())
			var stored uint32
			if err := json.Unmarshal(instances[vrf]["sequence_number"], &stored); state.TrailerSequence != nil && (err != nil || stored < *state.TrailerSequence) {
				instances[vrf]["sequence_number"] = fmt.Append(nil, *state.TrailerSequence)
			}
		}
	})
}

// Clear leaves the next daemon to start as it would by itself.
func (s StateFile) Clear() error {
	defer s.forgetOld()
	return s.edit(func(instances map[string]instanceState) {
		for vrf, state := range instances {
			if state["timestamp"] == nil {
				continue
			}
			delete(state, "timestamp")
			delete(state, "gracePeriod")
			if len(state) == 0 {
				delete(instances, vrf)
			}
		}
	})
}

// instanceState keeps the members that the agent does not know.
type instanceState map[string]json.RawMessage

func (s StateFile) edit(edit func(map[string]instanceState)) error {
	f, files := s.FRR, s.find()
	root, reachable := f.Root()
	i, certain := f.instance()
	if !reachable || !certain {
		return ErrOutOfReach
	}
	socket, socketErr := os.Lstat(filepath.Join(root, i.runDir, string(Zebra)+".vty"))
	if _, known := files[i.fallbackStateFile(s.Daemon)]; !known && socketErr == nil {
		files[i.fallbackStateFile(s.Daemon)] = socket
	}
	if len(files) == 0 {
		return ErrNoStateFile
	}
	var errs []error
	written := false
	for name, like := range files {
		path := filepath.Join(root, name)
		if socketErr == nil {
			like = readableByFRR(like, socket)
		}
		switch err := editStateFile(path, like, edit); {
		case err == nil:
			written = true
		case root != "/" && !exists(filepath.Join(root, i.runDir)):
			return ErrOutOfReach // The container has ended this moment.
		case !errors.Is(err, fs.ErrNotExist): // An older release has no /var/lib/frr.
			errs = append(errs, fmt.Errorf("write %s: %w", path, err))
		}
	}
	if !written && len(errs) == 0 {
		return ErrNoStateFile
	}
	return errors.Join(errs...)
}

// readableByFRR returns whose owner and mode a state file is to have. A daemon's
// socket shows FRR's user, whose ID may differ in the next release's container.
func readableByFRR(file, socket fs.FileInfo) fs.FileInfo {
	if file.Sys().(*syscall.Stat_t).Uid == socket.Sys().(*syscall.Stat_t).Uid {
		return file
	}
	return socket
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// editStateFile replaces the file atomically, with the owner and mode of info.
// It makes no file that would have nothing to say.
func editStateFile(path string, info fs.FileInfo, edit func(map[string]instanceState)) error {
	// FRR's user owns the directory, so no link in it may lead a write elsewhere.
	dir, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	name := filepath.Base(path)
	old, err := dir.ReadFile(name)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}

	// The daemon too takes a damaged file for an empty one.
	var file map[string]json.RawMessage
	if json.Unmarshal(old, &file) != nil || file == nil {
		file = map[string]json.RawMessage{}
	}
	var instances map[string]instanceState
	if json.Unmarshal(file["instances"], &instances) != nil || instances == nil {
		instances = map[string]instanceState{}
	}
	edit(instances)
	if old == nil && len(instances) == 0 {
		return nil
	}
	if file["instances"], err = json.Marshal(instances); err != nil {
		return err
	}
	content, err := json.Marshal(file)
	if err != nil {
		return err
	}

	temporary := name + ".pillion"
	if err := createLike(dir, temporary, info, content); err != nil {
		return errors.Join(err, dir.Remove(temporary))
	}
	return dir.Rename(temporary, name)
}

func createLike(dir *os.Root, name string, like fs.FileInfo, content []byte) error {
	_ = dir.Remove(name) // A crash may have left it.
	file, err := dir.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, like.Mode().Perm()&0o644)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if owner, ok := like.Sys().(*syscall.Stat_t); ok && err == nil {
		err = file.Chown(int(owner.Uid), int(owner.Gid))
	}
	return errors.Join(err, file.Close())
}

// PreparesWithoutZebra reports whether Prepare works while zebra is away. FRR 8 reports success, and prepares nothing.
func PreparesWithoutZebra(version string) bool { return AtLeast(version, 9, 0) }
