package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/endpoint"
	"github.com/pillion-net/pillion/internal/jsonyaml"
	"github.com/pillion-net/pillion/internal/wait"
	"github.com/pillion-net/pillion/sdk/internal/tree"
	"github.com/pillion-net/pillion/sdk/statefile"
)

const (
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

// Prepare has the plugin check a configuration, given with its
// defaults. It changes nothing, and returns the function that does.
type Prepare func(effective *tree.Node) (apply func(context.Context) error, err error)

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

	commitFile statefile.File[commitRecord]
	commits    atomic.Pointer[commitRecord]
	board      board
	wake       chan struct{} // for Enforce

	running atomic.Pointer[tree.Config]
	// lock is a mutex that a caller can give up waiting for. It guards the rest.
	lock      chan struct{}
	pluginCtx context.Context             // ends when the plugin stops
	reapply   func(context.Context) error // of the configuration last put into effect
	inEffect  bool                        // the plugin runs the stored configuration
	started   bool                        // the plugin has been given a configuration
	followed  decision                    // the latest that a lead made for this plugin
	unposted  error                       // why the latest notice is not on the board
}

// OpenConfig reads the configuration stored in the daemon's state directory. It fails, and leaves the
// file alone, if that cannot be read whole.
func OpenConfig(data *Data, d *daemon.Daemon) (*Config, error) {
	name := data.Snapshot().Model.Top.Name
	c := &Config{
		model: data.Snapshot().Model, data: data, health: d.Health, log: d.Log, lock: make(chan struct{}, 1),
		file:       statefile.File[json.RawMessage]{Path: endpoint.ConfigFile(d.StateDir, name), Version: endpoint.ConfigVersion},
		commitFile: statefile.File[commitRecord]{Path: filepath.Join(d.StateDir, name+".commit.json"), Version: 1},
		board:      board{d.RunDir, name}, wake: make(chan struct{}, 1),
	}
	config, err := c.load()
	if err != nil {
		return nil, fmt.Errorf("the stored configuration: %w; mend the file, or move it away to start with the defaults", err)
	}
	if err := c.loadCommits(); err != nil {
		return nil, fmt.Errorf("the pending commit: %w; mend the file, or move it away to keep the stored configuration", err)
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
	config, err := c.decode(stored)
	if err != nil {
		return config, fmt.Errorf("%s: %w", c.file.Path, err)
	}
	return config, nil
}

func (c *Config) decode(stored []byte) (tree.Config, error) {
	doc, err := jsonyaml.ParseJSON(stored)
	if err != nil {
		return tree.Config{}, err
	}
	explicit, err := (&tree.Decoder{Model: c.model}).JSON(nil, doc)
	if err != nil {
		return tree.Config{}, err
	}
	return c.model.Complete(explicit)
}

func (c *Config) show(config tree.Config) {
	c.running.Store(&config)
	c.data.setConfig(c.model, config.Effective)
}

func (c *Config) encode(n *tree.Node) []byte { return c.model.JSON(c.model.Root, n, tree.IETF) }

// Start gives the plugin the stored configuration. If the plugin refuses
// it, that is a problem to report and no reason to exit, since only a running
// plugin can be given a better one. Each apply gets ctx.
func (c *Config) Start(ctx context.Context, prepare Prepare) {
	c.pluginCtx, c.prepare = ctx, prepare
	c.announce()
	c.settle() // first, so that a change whose time ran out is never put into effect again
	if !c.started {
		c.enact()
	}
}

// enact gives the plugin the running configuration.
func (c *Config) enact() {
	c.started = true
	apply, err := c.prepare(c.running.Load().Effective)
	if err == nil {
		err = apply(c.pluginCtx)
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

// Backup returns what clients have set, secrets and all.
func (c *Config) Backup() *tree.Node { return c.running.Load().Explicit }

// candidate is a configuration that the model and the plugin accept.
type candidate struct {
	tree.Config
	stored  []byte
	changes []Change
	apply   func(context.Context) error
}

// withCandidate takes the lock, asks admit, checks an edit, and passes the result to use.
func (c *Config) withCandidate(ctx context.Context, admit func() error, edit Edit, use func(candidate) error) error {
	if wait.Acquire(ctx, c.lock) != nil {
		return ctx.Err()
	}
	defer func() { <-c.lock }()
	if err := admit(); err != nil {
		return err
	}
	var next candidate
	old := *c.running.Load()
	explicit, err := edit(old.Explicit)
	if err != nil {
		return err
	}
	if next.Config, err = c.model.Revise(old, explicit); err != nil {
		return err
	}
	if next.stored, err = c.storedForm(next.Explicit); err != nil {
		return err
	}
	next.changes = c.changes(old, next.Config)
	if next.apply, err = c.prepare(next.Effective); err != nil {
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
	if err := jsonyaml.CheckSize(text); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrTooLarge, err)
	}
	return text, nil
}

// Preview checks an edit and returns what it would change.
func (c *Config) Preview(ctx context.Context, edit Edit) (changes []Change, _ error) {
	err := c.withCandidate(ctx, func() error { return nil }, edit, func(next candidate) error {
		changes = next.changes
		return nil
	})
	return changes, err
}

// Check returns the error for which [Config.Commit] would refuse an edit before it tried to apply it.
func (c *Config) Check(ctx context.Context, edit Edit) error {
	return c.change(ctx, edit, func(candidate) error { return nil })
}

// Commit makes an edit. When it returns nil, the result is in effect and on disk.
func (c *Config) Commit(ctx context.Context, edit Edit) error {
	return c.change(ctx, edit, func(next candidate) error { return c.put(ctx, next) })
}

func (c *Config) change(ctx context.Context, edit Edit, use func(candidate) error) error {
	err := c.withCandidate(ctx, c.refuseWhilePending, edit, use)
	if err != nil {
		c.logFor(ctx).Warn("configuration refused", "error", err)
	}
	return err
}

// put writes, applies and shows a candidate, or does none of them.
func (c *Config) put(ctx context.Context, next candidate) error {
	applied := false
	err := c.file.SaveIf(next.stored, func() error {
		applied = len(next.changes) > 0 || !c.inEffect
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
	logChanges(c.logFor(ctx), next.changes)
	return nil
}

func (c *Config) logFor(ctx context.Context) *slog.Logger {
	return c.log.With("by", daemon.CallerOf(ctx).String())
}

func logChanges(log *slog.Logger, changes []Change) {
	for _, change := range changes[:min(len(changes), maxLogged)] {
		log.Info("configuration changed", "path", change.Path, "before", change.Before, "after", change.After)
	}
	log.Info("configuration committed", "changes", len(changes))
}

// Change is a node whose effective value changes. The values are JSON with
// secrets hidden, and empty where the node is absent.
type Change struct{ Path, Before, After string }

func (c *Config) changes(old, next tree.Config) (changes []Change) {
	whole := tree.Change{Before: old.Effective, After: next.Effective}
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
