package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// InContainerlab reports whether Start uses containerlab rather than bare
// namespaces, which PILLION_LAB=containerlab asks for.
func InContainerlab() bool { return os.Getenv("PILLION_LAB") == "containerlab" }

// buildInContainerlab makes the nodes and links with containerlab.
// The nodes start nothing themselves, so a scenario finds them as it finds namespaces.
func buildInContainerlab(ctx context.Context, t Topology) (*Lab, error) {
	for _, n := range t.Nodes {
		if n.Root != "" || n.Given != nil {
			return nil, fmt.Errorf("%s brings its own system, and in containerlab every node is the image %s", n.Name, t.image())
		}
	}
	return deploy(ctx, t, func(dir string) (string, error) {
		file := filepath.Join(dir, "bare.clab.yml")
		return file, os.WriteFile(file, []byte(t.clabFile("bare", `env: {ROUTER_BARE: "1"}`)), 0o600)
	})
}

// Deploy deploys d's files in dir, as a user would but under another
// name, and waits until each node has started itself.
func (d Deployment) Deploy(ctx context.Context, dir string) (*Lab, error) {
	return deploy(ctx, d.Topology, func(string) (string, error) { return filepath.Abs(filepath.Join(dir, d.Plugin+".clab.yml")) })
}

// deploy deploys the file that fileIn names, given a directory that ends with the lab.
func deploy(ctx context.Context, t Topology, fileIn func(dir string) (string, error)) (_ *Lab, err error) {
	if _, err := exec.LookPath("containerlab"); err != nil {
		return nil, fmt.Errorf("%w; `make clab-test` builds it and the image", err)
	}
	dir, err := os.MkdirTemp("", "pillion-clab-")
	if err != nil {
		return nil, err
	}
	l := &Lab{}
	defer func() {
		if err != nil {
			l.Close()
			_ = os.RemoveAll(dir)
		}
	}()
	file, err := fileIn(dir)
	if err != nil {
		return nil, err
	}
	name := uniqueName()
	env := append(os.Environ(), "CLAB_VERSION_CHECK=disable", "CLAB_LABDIR_BASE="+dir)
	destroy, err := atExit(env, `containerlab destroy --topo "$1" --name "$2"; rm -rf "$3"`, file, name, dir)
	if err != nil {
		return nil, err
	}
	l.OnClose(destroy)

	cmd := exec.CommandContext(ctx, "containerlab", "deploy", "--topo", file, "--name", name, "--skip-post-deploy")
	cmd.Env = env
	if out, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("containerlab deploy: %w\n%s", err, out)
	}
	for _, spec := range t.Nodes {
		c, err := findContainer(ctx, "clab-"+name+"-"+spec.Name)
		if err != nil {
			return nil, err
		}
		m := &Machine{Node: clabNode{c}, Spec: spec}
		if err := m.awaitRouterImage(ctx); err != nil {
			return nil, fmt.Errorf("%s did not start: %w\n%s", spec.Name, err, c.Output(ctx))
		}
		l.machines = append(l.machines, m)
	}
	return l, nil
}

// A clabNode is entered as a namespaceNode is, which is far quicker than `docker exec`.
type clabNode struct{ *Container }

func (n clabNode) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	return enter(ctx, n.PID(), name, args...)
}

// awaitRouterImage waits for the image's entry point, and then adds what the
// methods of a Machine expect.
func (m *Machine) awaitRouterImage(ctx context.Context) error {
	err := Eventually(ctx, func() error {
		if _, err := os.Stat(m.Path("/")); err != nil {
			return nil //nolint:nilerr // The container has ended: wait no more, and fail below.
		}
		_, err := os.Stat(m.Path("/run/router-started"))
		return err
	})
	if err != nil {
		return err
	}
	return errors.Join(os.Mkdir(m.Path("/run/lab"), 0o755), os.Chmod(m.Path("/var/log"), os.ModeSticky|0o777))
}
