package lab

import "context"

// StartContainer runs spec's FRR in new mount and PID namespaces that share the
// machine's network, as a container of SONiC's does. stop kills all of it.
func (m *Machine) StartContainer(ctx context.Context, spec NodeSpec) (_ *Machine, stop func(), _ error) {
	binDir, err := BinDir()
	if err != nil {
		return nil, nil, err
	}
	n, err := startNestedNode(m, spec, binDir)
	if err != nil {
		return nil, nil, err
	}
	container := &Machine{Node: n, Spec: spec}
	if err := container.bootFRR(ctx); err != nil {
		n.close()
		return nil, nil, err
	}
	return container, n.close, nil
}
