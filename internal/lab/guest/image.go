package guest

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
)

// The recipe of the guest. Changing it makes a new image.
var (
	packages = []string{"frr", "iproute2", "bash", "dash", "coreutils", "util-linux", "mount", "kmod", "grep", "sed"}
	// modules are loaded in this order.
	modules = []string{
		"veth", "tun", "vrf", "udp_tunnel", "ip6_udp_tunnel", "vxlan", "llc", "stp", "bridge",
		"sch_ingress", "cls_u32", "act_mirred", "act_gact", "ip_tunnel", "mpls_gso", "mpls_router", "mpls_iptunnel",
		"crc32c_generic", "libcrc32c", "nfnetlink", "nf_tables", "nfnetlink_log", "nft_log",
		"overlay", "x_tables", "ip_tables", "ip6_tables", // for Docker and containerlab
	}
	// omitted is what is deleted from the unpacked packages.
	omitted = []string{
		"etc/pam.d/frr", "usr/share/doc", "usr/share/man", "usr/share/info", "usr/share/locale", "usr/share/perl5",
		"usr/lib/systemd", "usr/lib/x86_64-linux-gnu/systemd", "usr/lib/x86_64-linux-gnu/gconv",
	}
	accounts = map[string]string{
		"etc/passwd":      "root:x:0:0::/tmp:/bin/sh\nfrr:x:100:100::/:/bin/false\nnobody:x:65534:65534::/:/bin/false\n",
		"etc/group":       "root:x:0:\nfrr:x:100:\nfrrvty:x:101:frr\nnogroup:x:65534:\n",
		"etc/pam.d/other": "auth required pam_permit.so\naccount required pam_permit.so\n",
	}
)

// An image is a cache directory with a kernel and a packed Debian tree.
type image string

func (i image) kernel() string { return filepath.Join(string(i), "vmlinuz") }
func (i image) root() string   { return filepath.Join(string(i), "root") }
func (i image) tree() string   { return filepath.Join(string(i), "tree.cpio") }

// Tree returns a guest's root directory, unpacked, for a lab on this machine's
// kernel that wants the FRR of a Debian suite, or more of its packages. Nothing may be written to it.
func Tree(ctx context.Context, suite string, progress io.Writer, more ...string) (string, error) {
	img, err := findImage(ctx, suite, slices.Concat(packages, more), progress)
	return img.root(), err
}

// building keeps parallel tests from each building the image.
var building sync.Mutex

// findImage returns the cached image of a Debian suite, building it if need
// be. An image appears whole or not at all.
func findImage(ctx context.Context, suite string, packages []string, progress io.Writer) (image, error) {
	if !regexp.MustCompile(`^[a-z]+$`).MatchString(suite) {
		return "", fmt.Errorf("%q is not the name of a Debian release, such as trixie", suite)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = "/var/cache"
	}
	cache = filepath.Join(cache, "pillion")
	recipe := sha256.Sum256(fmt.Append(nil, packages, modules, omitted, accounts))
	img := image(filepath.Join(cache, fmt.Sprintf("image-%s-%x", suite, recipe[:4])))
	building.Lock()
	defer building.Unlock()
	if _, err := os.Stat(img.tree()); err == nil {
		return img, nil
	}

	fmt.Fprintf(progress, "pillion: building the guest from Debian %s's packages, once, in %s\n", suite, img)
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	work, err := os.MkdirTemp(cache, "building-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	if err := download(ctx, work, suite, packages); err != nil {
		return "", err
	}
	built := image(filepath.Join(work, "image"))
	if err := assemble(ctx, work, built); err != nil {
		return "", err
	}
	if err := os.Rename(string(built), string(img)); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return img, nil
}

// download fetches the packages into work/archives and the kernel into work,
// with an apt state of its own. apt checks their signatures.
func download(ctx context.Context, work, suite string, packages []string) error {
	mirror, err := findMirror(ctx)
	if err != nil {
		return err
	}
	source := fmt.Sprintf("deb [arch=amd64 signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s %s main\n", mirror, suite)
	if err := errors.Join(
		os.MkdirAll(work+"/lists/partial", 0o755),
		os.MkdirAll(work+"/archives/partial", 0o755),
		os.MkdirAll(work+"/none", 0o755),
		os.WriteFile(work+"/sources.list", []byte(source), 0o644),
		os.WriteFile(work+"/status", nil, 0o644),
	); err != nil {
		return err
	}
	var options []string
	for _, o := range []string{
		"Dir::Etc::sourcelist=" + work + "/sources.list", "Dir::Etc::sourceparts=" + work + "/none",
		"Dir::Etc::preferences=" + work + "/status", "Dir::Etc::preferencesparts=" + work + "/none",
		"Dir::State=" + work, "Dir::State::status=" + work + "/status",
		"Dir::Cache=" + work, "Dir::Cache::pkgcache=pkgcache.bin",
		"Acquire::Languages=none", "Acquire::Retries=3", "APT::Default-Release=", "Debug::NoLocking=true",
	} {
		options = append(options, "-o", o)
	}
	apt := func(tool string, args ...string) (string, error) {
		return output(ctx, work, tool, slices.Concat(options, args)...)
	}

	if _, err := apt("apt-get", "--error-on=any", "update"); err != nil {
		return err
	}
	if _, err := apt("apt-get", append([]string{"-y", "--download-only", "--no-install-recommends", "install"}, packages...)...); err != nil {
		return err
	}
	depends, err := apt("apt-cache", "depends", "linux-image-cloud-amd64")
	if err != nil {
		return err
	}
	kernel := regexp.MustCompile(`linux-image-[0-9]\S+`).FindString(depends)
	if kernel == "" {
		return fmt.Errorf("linux-image-cloud-amd64 names no kernel:\n%s", depends)
	}
	_, err = apt("apt-get", "download", kernel)
	return err
}

// findMirror returns the Debian mirror that this machine uses.
func findMirror(ctx context.Context) (string, error) {
	if mirror := os.Getenv("PILLION_DEBIAN_MIRROR"); mirror != "" {
		return mirror, nil
	}
	out, err := output(ctx, "", "apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)")
	for uri := range strings.FieldsSeq(out) {
		if strings.HasSuffix(uri, "/debian/") || strings.HasSuffix(uri, "/debian.list/") {
			return uri, nil
		}
	}
	return "", errors.Join(errors.New("apt knows no Debian mirror: install apt and debian-archive-keyring, and set PILLION_DEBIAN_MIRROR to one"), err)
}

// assemble unpacks what download fetched, and packs it as img. No package's
// scripts are run.
func assemble(ctx context.Context, work string, img image) error {
	root, kernel := work+"/root", work+"/kernel"
	unpack := func(pattern, into string) error {
		debs, _ := filepath.Glob(pattern)
		for _, deb := range debs {
			if _, err := output(ctx, "", "dpkg-deb", "-x", deb, into); err != nil {
				return err
			}
		}
		return nil
	}
	var g errgroup.Group
	g.Go(func() error { return unpack(work+"/archives/*.deb", root) })
	g.Go(func() error { return unpack(work+"/*.deb", kernel) })
	if err := g.Wait(); err != nil {
		return err
	}

	errs := []error{os.Mkdir(string(img), 0o755)}
	// A package may bring /var/run as a directory, which the nodes would then share.
	for _, name := range append([]string{"var/run"}, omitted...) {
		errs = append(errs, os.RemoveAll(filepath.Join(root, name)))
	}
	for _, dir := range []string{"dev", "proc", "sys", "run", "tmp", "var/tmp", "var/log", "var/lib", "modules", binDir} {
		errs = append(errs, os.MkdirAll(filepath.Join(root, dir), 0o755))
	}
	for name, content := range accounts {
		errs = append(errs, os.WriteFile(filepath.Join(root, name), []byte(content), 0o644))
	}
	for _, link := range [][2]string{{"usr/bin", "bin"}, {"usr/sbin", "sbin"}, {"usr/lib", "lib"}, {"usr/lib64", "lib64"}, {"../run", "var/run"}} {
		if err := os.Symlink(link[0], filepath.Join(root, link[1])); !errors.Is(err, fs.ErrExist) {
			errs = append(errs, err)
		}
	}
	errs = append(errs, takeKernel(kernel, root+"/modules", img))
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return errors.Join(packTree(root, img.tree()), os.Rename(root, img.root()))
}

// takeKernel moves the kernel to img, and its modules to moduleDir under names
// that sort in loading order. A module that is absent is built in.
func takeKernel(unpacked, moduleDir string, img image) error {
	return filepath.WalkDir(unpacked, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if strings.HasPrefix(d.Name(), "vmlinuz-") {
			return os.Rename(path, img.kernel())
		}
		name, _, isModule := strings.Cut(d.Name(), ".ko")
		if i := slices.Index(modules, name); isModule && i >= 0 {
			return os.Rename(path, fmt.Sprintf("%s/%02d-%s", moduleDir, i, d.Name()))
		}
		return nil
	})
}
