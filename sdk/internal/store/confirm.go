package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"time"

	"github.com/pillion-net/pillion/internal/daemon"
	"github.com/pillion-net/pillion/internal/wait"
)

// This file has the changes that are undone unless they are confirmed. One that spans
// plugins is a two-phase commit: its lead alone decides, and the others follow its notice.

const (
	commitSubject = "commit"
	// pollInterval is how often a plugin reads its lead's notice, or tries a failed write again.
	pollInterval = 200 * time.Millisecond
)

var (
	// ErrCommitState marks a request that does not fit whether a commit is pending.
	ErrCommitState = errors.New("commit")
	// ErrCommitID marks a request that names another commit than the pending one.
	ErrCommitID = errors.New("another commit is pending")
)

// Terms say how a change is to be confirmed.
type Terms struct {
	ID     string        `json:"id"`
	Within time.Duration `json:"within_ns"`
	// Token and Plugins are set if it spans plugins. The lead is first.
	Token   string   `json:"token,omitempty"`
	Plugins []string `json:"plugins,omitempty"`
}

// Pending is a change that waits to be confirmed.
type Pending struct {
	Terms
	Deadline time.Time `json:"deadline"`
	// Before is the configuration to go back to.
	Before json.RawMessage `json:"before"`
	// Made is false until the change is on disk, and again once it is being undone.
	Made bool `json:"made"`
}

type outcome int

const (
	postponed outcome = iota + 1
	kept
	undone
)

// decision is what became of the commit with an ID.
type decision struct {
	id      string
	outcome outcome
}

// commitRecord is the content of STATE-DIR/NAME.commit.json.
type commitRecord struct {
	Pending *Pending `json:"pending,omitempty"`
	// Confirmed has, for each plugin, the latest transaction with it that this one led and
	// confirmed. A plugin joins no other until it has learnt the outcome, so one is enough.
	Confirmed map[string]string `json:"confirmed,omitempty"`
}

func (c *Config) loadCommits() error {
	record, err := c.commitFile.Load()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if p := record.Pending; p != nil {
		if _, err := c.decode(p.Before); err != nil {
			return fmt.Errorf("%s: %w", c.commitFile.Path, err)
		}
		// On the monotonic clock from here, and no longer than was asked if the wall clock went back.
		p.Deadline = time.Now().Add(min(time.Until(p.Deadline), p.Within))
	}
	c.commits.Store(&record)
	return nil
}

// Pending returns the change that waits to be confirmed, or nil. Do not change it.
func (c *Config) Pending() *Pending { return c.commits.Load().Pending }

// record stores the commits, and only then tells the other plugins.
func (c *Config) record(next commitRecord) error {
	if err := c.commitFile.Save(next); err != nil {
		return err
	}
	c.commits.Store(&next)
	c.announce()
	return nil
}

func (c *Config) with(p *Pending) commitRecord { return commitRecord{p, c.commits.Load().Confirmed} }

// announce posts this plugin's notice. Until that succeeds, [Config.Enforce] tries again.
func (c *Config) announce() {
	n := notice{Confirmed: c.commits.Load().Confirmed}
	if p := c.Pending(); p != nil && p.Made {
		n.Pending = p.Token
	}
	c.unposted = c.board.post(n)
	wait.Signal(c.wake)
}

func (c *Config) follows(p *Pending) bool { return len(p.Plugins) > 0 && p.Plugins[0] != c.board.self }

// CommitPending is [Config.Commit] for an edit that is undone unless it is confirmed in time.
func (c *Config) CommitPending(ctx context.Context, edit Edit, terms Terms) error {
	return c.change(ctx, edit, func(next candidate) error {
		p := Pending{Terms: terms, Before: c.encode(c.running.Load().Explicit), Deadline: time.Now().Add(terms.Within)}
		if c.follows(&p) {
			if n, err := c.board.read(p.Plugins[0]); err != nil {
				return fmt.Errorf("%w %q spans plugins, which must share a run directory: %w", ErrCommitState, p.ID, err)
			} else if n.Pending != p.Token {
				return fmt.Errorf("%w %q is not pending in its lead, %s", ErrCommitState, p.ID, p.Plugins[0])
			}
		}
		c.followed = decision{}
		// The way back is on disk before anything changes.
		if err := c.record(c.with(&p)); err != nil {
			return err
		}
		if err := c.put(ctx, next); err != nil {
			return errors.Join(err, c.record(c.with(nil)))
		}
		made := p
		made.Made, made.Deadline = true, time.Now().Add(terms.Within)
		if err := c.record(c.with(&made)); err != nil {
			c.settle()
			return err
		}
		c.logFor(ctx).Info("commit waits to be confirmed", "id", p.ID, "within", terms.Within, "plugins", p.Plugins)
		return nil
	})
}

// decide runs act on the pending commit with that ID, which is this plugin's to decide.
// If the commit's lead has just given it the outcome that is wanted, there is nothing to do.
func (c *Config) decide(ctx context.Context, id string, wanted outcome, act func(Pending) error) error {
	if wait.Acquire(ctx, c.lock) != nil {
		return ctx.Err()
	}
	defer func() { <-c.lock }()
	c.settle()
	switch p := c.Pending(); {
	case p == nil && c.followed == (decision{id, wanted}):
		return nil
	case p == nil || !p.Made:
		return fmt.Errorf("%w %.60q is not pending; it was confirmed or undone, or never made", ErrCommitState, id)
	case p.ID != id:
		return fmt.Errorf("%w: its ID is %q, not %.60q", ErrCommitID, p.ID, id)
	case c.follows(p):
		return fmt.Errorf("%w %q is for its lead to decide; send this to %s", ErrCommitState, id, p.Plugins[0])
	default:
		return act(*p)
	}
}

// Confirm keeps the pending change.
func (c *Config) Confirm(ctx context.Context, id string) error {
	return c.decide(ctx, id, kept, func(p Pending) error {
		confirmed := map[string]string{}
		maps.Copy(confirmed, c.commits.Load().Confirmed)
		for _, other := range p.Plugins[min(1, len(p.Plugins)):] {
			// The client may have died before it reached them all.
			if n, err := c.board.read(other); err != nil || n.Pending != p.Token {
				return fmt.Errorf("%w %q cannot be confirmed, because %s does not have its part; start that plugin, or run 'pillion config cancel'", ErrCommitState, id, other)
			}
			confirmed[other] = p.Token
		}
		if err := c.record(commitRecord{Confirmed: confirmed}); err != nil {
			return err
		}
		c.logFor(ctx).Info("commit confirmed", "id", id)
		return nil
	})
}

// Cancel undoes the pending change now.
func (c *Config) Cancel(ctx context.Context, id string) error {
	return c.decide(ctx, id, undone, func(p Pending) error {
		c.logFor(ctx).Info("commit cancelled", "id", id)
		return c.undo(p)
	})
}

// Postpone gives the pending change a new time to be confirmed in, counted from now.
func (c *Config) Postpone(ctx context.Context, id string, within time.Duration) error {
	return c.decide(ctx, id, postponed, func(p Pending) error {
		p.Within, p.Deadline = within, time.Now().Add(within)
		return c.record(c.with(&p))
	})
}

// refuseWhilePending returns an error if a commit is pending, since undoing that would undo a later change too.
func (c *Config) refuseWhilePending() error {
	c.settle()
	if p := c.Pending(); p != nil {
		return fmt.Errorf("%w %q waits to be confirmed; first run 'pillion config confirm' or 'pillion config cancel'", ErrCommitState, p.ID)
	}
	return nil
}

// settle keeps or undoes the pending change if its outcome is known, and reports what stands in the way.
func (c *Config) settle() {
	if c.unposted != nil {
		c.announce()
	}
	var err error
	remedy := "mend the cause; the plugin keeps trying"
	switch p := c.Pending(); {
	case p == nil:
	case !p.Made, !c.follows(p) && !time.Now().Before(p.Deadline):
		err = c.undo(*p)
	case c.follows(p):
		var n notice
		switch n, err = c.board.read(p.Plugins[0]); {
		case err != nil, n.Pending == p.Token:
			if time.Since(p.Deadline) > time.Second && !c.board.runs(p.Plugins[0]) {
				err, remedy = fmt.Errorf("%q waits for %s to decide it", p.ID, p.Plugins[0]), "start pillion-"+p.Plugins[0]
			} else {
				err = nil
			}
		case n.Confirmed[c.board.self] == p.Token:
			if err = c.record(c.with(nil)); err == nil {
				c.followed = decision{p.ID, kept}
				c.log.Info("commit confirmed", "id", p.ID, "by", p.Plugins[0])
			}
		default:
			c.followed = decision{p.ID, undone}
			err = c.undo(*p)
		}
	}
	if err = errors.Join(err, c.unposted); err != nil {
		c.health.Report(daemon.Problem{Subject: commitSubject, Detail: err.Error(), Remedy: remedy})
	} else {
		c.health.Clear(commitSubject)
	}
}

// undo goes back to the configuration before p. It does so even if the plugin
// or the disk objects, since the change may have cut the operator off.
func (c *Config) undo(p Pending) error {
	if p.Made {
		p.Made = false
		if c.record(c.with(&p)) != nil {
			c.commits.Store(new(c.with(&p))) // the write below reports it
		}
	}
	before, err := c.decode(p.Before)
	if err != nil {
		return err
	}
	changes := c.changes(*c.running.Load(), before)
	c.show(before)
	if len(changes) > 0 {
		c.enact()
		logChanges(c.log.With("by", "rollback"), changes)
	}
	if err := c.file.Save(p.Before); err != nil {
		return err
	}
	if err := c.record(c.with(nil)); err != nil {
		return err
	}
	c.log.Warn("commit undone", "id", p.ID)
	return nil
}

// Enforce settles each pending change when its time comes, until ctx ends. Call it after [Config.Start].
func (c *Config) Enforce(ctx context.Context) error {
	for wait.Acquire(ctx, c.lock) == nil {
		if ctx.Err() == nil {
			c.settle()
		}
		select {
		case <-c.wake: // settle's own
		default:
		}
		pause := 24 * time.Hour
		if p := c.Pending(); c.unposted != nil || p != nil && (!p.Made || c.follows(p)) {
			pause = pollInterval
		} else if p != nil {
			pause = time.Until(p.Deadline)
		}
		<-c.lock
		if err := wait.SleepUnless(ctx, pause, c.wake); err != nil {
			return err
		}
	}
	return ctx.Err()
}
