package store

import (
	"errors"
	"net"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/sdk/statefile"
)

// A notice tells the router's other plugins how this one's transactions stand. It is a
// file beside the socket that anyone may read, since plugins run as different users
// and may not call each other. It holds nothing but tokens.
type notice struct {
	Pending   string            `json:"pending,omitempty"`
	Confirmed map[string]string `json:"confirmed,omitempty"`
}

// board is where the plugins of one router post their notices.
type board struct{ runDir, self string }

func noticeFile(dir, plugin string) statefile.File[notice] {
	return statefile.File[notice]{Path: filepath.Join(dir, plugin+".notice"), Version: 1}
}

func (b board) post(n notice) error {
	file := noticeFile(b.runDir, b.self)
	if err := file.Save(n); err != nil {
		return err
	}
	return os.Chmod(file.Path, 0o644)
}

// read returns another plugin's notice. Only the one beside its socket is sure to be its latest.
func (b board) read(plugin string) (notice, error) {
	socket, err := filepath.EvalSymlinks(b.socket(plugin))
	if err != nil {
		return notice{}, err
	}
	return noticeFile(filepath.Dir(socket), plugin).Load()
}

func (b board) runs(plugin string) bool {
	conn, err := net.Dial("unix", b.socket(plugin))
	if err == nil {
		conn.Close()
	}
	return err == nil || errors.Is(err, os.ErrPermission)
}

func (b board) socket(plugin string) string {
	return endpoint.Socket(endpoint.SharedDir(b.runDir, b.self), plugin)
}
