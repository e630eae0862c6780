package store

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/sdk/internal/tree"
	"github.com/pillion-net/pillion/sdk/statefile"
)

const (
	fileVersion   = 1
	healthSubject = "configuration"
	// maxLogged bounds the changes of one Set that are logged one by one.
	maxLogged = 200
)

var (
	// ErrRefused marks the plugin's own objection to a configuration.
	ErrRefused = errors.New("refused")
	// ErrTooLarge marks a configuration that could not be sent back in one request, or read from its file.
	ErrTooLarge = errors.New("the configuration would be too large")
	// ErrNotApplied marks a valid configuration that the plugin could not put into effect.
	ErrNotApplied = errors.New("cannot apply the configuration, so the old one stays")
)

// Prepare has the plugin check a configuration, given as RFC 7951 JSON with its
// defaults. It changes nothing, and returns the function that does.
type Prepare func(config []byte) (apply func(context.Context) error, err error)

// Edit returns a changed copy of the configuration that clients have set.
type Edit func(explicit *tree.Node) (*tree.Node, error)

// Config is a plugin's configuration. A change is checked, written, applied and
// shown to clients as one step, or not at all.
type Config struct {
	model   tree.Model
	data    *Data
	file    statefile.File[json.RawMessage]
	health  *daemon.Health
	log     *slog.Logger
	prepare Prepare

	running atomic.Pointer[tree.Config]
	// lock is a mutex that a caller can give up waiting for. It guards the rest.
	lock      chan struct{}
	pluginCtx context.Context             // ends when the plugin stops
	reapply   func(context.Context) error // of the configuration last put into effect
	inEffect  bool                        // the plugin runs the stored configuration
}

// OpenConfig reads the configuration stored at path. It fails, and leaves the
// file alone, if that cannot be read whole.
func OpenConfig(path string, data *Data, d *daemon.Daemon) (*Config, error) {
	c := &Config{
		model: data.Snapshot().Model, data: data, health: d.Health, log: d.Log, lock: make(chan struct{}, 1),
		file: statefile.File[json.RawMessage]{Path: path, Version: fileVersion},
	}
	config, err := c.load()
	if err != nil {
		return nil, fmt.Errorf("the stored configuration: %w; mend the file, or move it away to start with the defaults", err)
	}
	c.show(config)
	return c, nil
}

func (c *Config) load() (tree.Config, error) {
	stored, err := c.file.Load()
	if errors.Is(err, fs.ErrNotExist) {
		return c.model.Complete(nil)
	} else if err != nil {
		return tree.Config{}, err
	}
	var config tree.Config
	doc, err := jsonyaml.ParseJSON(stored)
	if err == nil {
		config.Explicit, err = (&tree.Decoder{Model: c.model}).JSON(nil, doc)
	}
	if err == nil {
		config, err = c.model.Complete(config.Explicit)
	}
	if err != nil {
		return config, fmt.Errorf("%s: %w", c.file.Path, err)
	}
	return config, nil
}

func (c *Config) show(config tree.Config) {
	c.running.Store(&config)
	c.data.setConfig(tree.Redact(c.model.Root, c.model.Mirror(tree.Redact(c.model.Root, config.Effective))))
}

func (c *Config) encode(n *tree.Node) []byte { return c.model.JSON(c.model.Root, n, tree.IETF) }

// Start gives the plugin the stored configuration. If the plugin refuses
// it, that is a problem to report and no reason to exit, since only a running
// plugin can be given a better one. Each apply gets ctx.
func (c *Config) Start(ctx context.Context, prepare Prepare) {
	c.pluginCtx, c.prepare = ctx, prepare
	apply, err := prepare(c.encode(c.running.Load().Effective))
	if err == nil {
		err = apply(ctx)
	}
	if err == nil {
		c.reapply = apply
	}
	c.setInEffect(err)
}

func (c *Config) setInEffect(err error) {
	c.inEffect = err == nil
	if c.inEffect {
		c.health.Clear(healthSubject)
	} else if c.pluginCtx.Err() == nil {
		c.health.Report(daemon.Problem{
			Subject: healthSubject, Detail: "the stored configuration is not in effect: " + err.Error(),
			Remedy: "mend the cause, then change the configuration or apply it again",
		})
	}
}

// Explicit returns what clients have set, with its secrets hidden.
func (c *Config) Explicit() *tree.Node { return tree.Redact(c.model.Root, c.running.Load().Explicit) }

// candidate is a configuration that the model and the plugin accept.
type candidate struct {
	tree.Config
	stored  []byte
	old     tree.Config
	differs bool // in effect
	apply   func(context.Context) error
}

// withCandidate takes the lock, checks an edit, and passes the result to use.
func (c *Config) withCandidate(ctx context.Context, edit Edit, use func(candidate) error) error {
	if wait.Acquire(ctx, c.lock) != nil {
		return ctx.Err()
	}
	defer func() { <-c.lock }()
	next := candidate{old: *c.running.Load()}
	explicit, err := edit(next.old.Explicit)
	if err != nil {
		return err
	}
	if next.Config, err = c.model.Complete(explicit); err != nil {
		return err
	}
	if next.stored, err = c.storedForm(next.Explicit); err != nil {
		return err
	}
	effective := c.encode(next.Effective)
	next.differs = !bytes.Equal(effective, c.encode(next.old.Effective))
	if next.apply, err = c.prepare(effective); err != nil {
		if _, placed := errors.AsType[*tree.Error](err); !placed {
			err = fmt.Errorf("%w: %w", ErrRefused, err)
		}
		return err
	}
	return use(next)
}

// storedForm encodes a configuration, which many small Sets may have grown past what one request could.
func (c *Config) storedForm(explicit *tree.Node) ([]byte, error) {
	text := c.encode(explicit)
	if len(text) > daemon.MaxRequest {
		return nil, fmt.Errorf("%w: the limit is %d MiB of JSON", ErrTooLarge, daemon.MaxRequest>>20)
	}
	if _, err := jsonyaml.ParseJSON(text); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrTooLarge, err)
	}
	return text, nil
}

// Preview checks an edit and returns what it would change.
func (c *Config) Preview(ctx context.Context, edit Edit) (changes []Change, _ error) {
	err := c.withCandidate(ctx, edit, func(next candidate) error {
		changes = c.changes(next)
		return nil
	})
	return changes, err
}

// Commit makes an edit. When it returns nil, the result is in effect and on disk.
func (c *Config) Commit(ctx context.Context, edit Edit) error {
	log := c.log.With("by", daemon.CallerOf(ctx).String())
	err := c.withCandidate(ctx, edit, func(next candidate) error {
		applied := false
		err := c.file.SaveIf(next.stored, func() error {
			applied = next.differs || !c.inEffect
			if !applied {
				return nil
			}
			// Not ctx: a client that hangs up must not leave the plugin half way.
			if err := next.apply(c.pluginCtx); err != nil {
				return fmt.Errorf("%w: %w", ErrNotApplied, err)
			}
			return nil
		})
		if err != nil {
			if applied && c.reapply != nil {
				c.setInEffect(c.reapply(c.pluginCtx))
			}
			return err
		}
		c.reapply = next.apply
		c.setInEffect(nil)
		c.show(next.Config)

		changes := c.changes(next)
		for _, change := range changes[:min(len(changes), maxLogged)] {
			log.Info("configuration changed", "path", change.Path, "before", change.Before, "after", change.After)
		}
		log.Info("configuration committed", "changes", len(changes))
		return nil
	})
	if err != nil {
		log.Warn("configuration refused", "error", err)
	}
	return err
}

// Change is a node whose effective value changes. The values are JSON with
// secrets hidden, and empty where the node is absent.
type Change struct{ Path, Before, After string }

func (c *Config) changes(next candidate) (changes []Change) {
	whole := tree.Change{Before: next.old.Effective, After: next.Effective}
	entry := "" // the latest entry that came, whose value covers what follows within it
	for _, change := range slices.AppendSeq(c.model.Reordered(whole), c.model.Diff(nil, whole)) {
		s, path := c.model.At(change.Path), change.Path.String()
		if entry != "" && strings.HasPrefix(path, entry) {
			continue
		} else if !s.IsLeaf() && change.Before == nil {
			entry = path + "/"
		}
		text := func(n *tree.Node) string {
			if n == nil {
				return ""
			}
			return string(c.model.JSON(s, tree.Redact(s, n), tree.Plain))
		}
		changes = append(changes, Change{path, text(change.Before), text(change.After)})
	}
	return changes
}
