package tree

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pillion-net/pillion/sdk/internal/schema"
)

// validator checks the constraints between the nodes of an effective configuration.
type validator struct {
	// targets keeps the values that leafrefs may take, or many references to a long list would be quadratic.
	targets map[refScope]map[string]bool
}

type refScope struct {
	leaf   *schema.Node
	anchor *cursor
}

// inner checks all that is in a container or entry.
func (v validator) inner(c *cursor) error {
	for _, choice := range c.schema.Choices {
		if choice.Mandatory && activeCase(c.schema, c.node, choice) == nil &&
			caseActive(c.schema, c.node, choice.Case) && c.falseWhen(nil, choice.Whens) == nil {
			options := slices.DeleteFunc(slices.Clone(c.schema.Children), func(s *schema.Node) bool { return s.CaseOf(choice) == nil })
			return c.path().Errorf("the choice %s is mandatory; set one of %s", choice.Name, schema.Names(options))
		}
	}
	for _, s := range c.schema.Children {
		if !s.Config || !caseActive(c.schema, c.node, s.Case) {
			continue
		}
		if err := v.child(c, s); err != nil {
			return err
		}
	}
	return nil
}

func (v validator) child(parent *cursor, s *schema.Node) error {
	instances := parent.instances(s)
	count := uint64(len(instances))
	switch falseWhen := parent.falseWhen(s, s.Whens); {
	case falseWhen != nil && count > 0:
		return parent.pathTo(s).Errorf("it may be set only when %s; meet that, or delete it", falseWhen)
	case falseWhen != nil:
		return nil
	case s.Mandatory && count == 0:
		return parent.pathTo(s).Errorf("it is mandatory; set it to %s", s.Type.Allowed())
	case count < s.Min:
		return parent.pathTo(s).Errorf("it has %d elements, and needs at least %d", count, s.Min)
	case s.Max > 0 && count > s.Max:
		return parent.pathTo(s).Errorf("it has %d elements, and may have at most %d", count, s.Max)
	}
	for _, instance := range instances {
		if err := v.instance(instance.(*cursor)); err != nil {
			return err
		}
	}
	for _, leaves := range s.Unique {
		if err := unique(parent, s, leaves); err != nil {
			return err
		}
	}
	return nil
}

func (v validator) instance(c *cursor) error {
	// The inside first: a missing leaf explains more than the must that it breaks.
	if err := v.inner(c); err != nil {
		return err
	}
	if c.schema.Ref != nil {
		if targets := v.targetsOf(c); !targets[c.Text()] {
			return c.path().Errorf("%s", dangling(c, slices.Sorted(maps.Keys(targets))))
		}
	}
	for _, must := range c.schema.Musts {
		if must.Expr.True(c) {
			continue
		} else if must.Message != "" {
			return c.path().Errorf("%s", must.Message)
		}
		return c.path().Errorf("it must meet %s", must.Expr)
	}
	return nil
}

func (v validator) targetsOf(c *cursor) map[string]bool {
	scope := refScope{c.schema, c}
	for levels := c.schema.Ref.Anchor(); levels > 0 && scope.anchor.parent != nil; levels-- {
		scope.anchor = scope.anchor.parent
	}
	if v.targets[scope] == nil {
		v.targets[scope] = map[string]bool{}
		for _, n := range c.schema.Ref.Select(c) {
			v.targets[scope][n.Text()] = true
		}
	}
	return v.targets[scope]
}

func dangling(c *cursor, targets []string) string {
	const shown = 10
	switch {
	case c.schema.Type.Secret:
		return fmt.Sprintf("it must equal %s", c.schema.Target)
	case len(targets) == 0:
		return fmt.Sprintf("%q must be a value of %s, which has none", c.Text(), c.schema.Target)
	case len(targets) > shown:
		targets = append(targets[:shown], "...")
	}
	return fmt.Sprintf("%q must be a value of %s: %s", c.Text(), c.schema.Target, strings.Join(targets, ", "))
}

// unique checks one unique statement of a list (RFC 7950 §7.8.3).
func unique(parent *cursor, list *schema.Node, leaves []*schema.Node) error {
	seen := map[string]*cursor{}
	for _, instance := range parent.instances(list) {
		entry := instance.(*cursor)
		var values schema.Value
		for _, leaf := range leaves {
			values = append(values, entry.node.Get(pathOf(leaf.Below(list))).Value()...)
		}
		if len(values) < len(leaves) {
			continue
		}
		id := entryID(values)
		if other := seen[id]; other != nil {
			return entry.path().Errorf("%s must be unique, but %s has the same", schema.Names(leaves), other.path())
		}
		seen[id] = entry
	}
	return nil
}
