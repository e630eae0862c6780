// Command generate writes each plugin's .clab.yml and nodes/. It runs at the top of the checkout.
package main

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/integration/clab"
	"github.com/pillion-net/pillion/internal/lab"
)

func main() {
	deployments, err := clab.Deployments()
	for _, d := range deployments {
		if err == nil {
			err = write(filepath.Join("integration", d.Plugin), d)
		}
	}
	if err != nil {
		log.Fatal(err)
	}
}

func write(dir string, d lab.Deployment) error {
	files, err := d.Files()
	if err != nil {
		return fmt.Errorf("%s: %w", d.Plugin, err)
	}
	if err := os.RemoveAll(filepath.Join(dir, "nodes")); err != nil {
		return err
	}
	for name, content := range files {
		name = filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(name, []byte(content), 0o644); err != nil {
			return err
		}
	}
	return nil
}
