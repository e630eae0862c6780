package statefile_test

import (
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"

	"github.com/pillion-net/pillion/sdk/statefile"
)

// A plugin counts its starts. A missing file is the first start, not a failure.
func Example() {
	dir, err := os.MkdirTemp("", "state") // a plugin uses its StateDir
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)

	type record struct {
		Starts int `json:"starts"`
	}
	file := statefile.File[record]{Path: filepath.Join(dir, "reach.starts.json"), Version: 1}
	for range 2 {
		r, err := file.Load()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			log.Panic(err)
		}
		r.Starts++
		if err := file.Save(r); err != nil {
			log.Panic(err)
		}
	}

	content, err := os.ReadFile(file.Path)
	if err != nil {
		log.Panic(err)
	}
	fmt.Print(string(content))
	// Output:
	// {
	//   "version": 1,
	//   "data": {
	//     "starts": 2
	//   }
	// }
}

// The old record stays if the change that the new one describes cannot be made.
func ExampleFile_SaveIf() {
	dir, err := os.MkdirTemp("", "state")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)

	port := statefile.File[uint16]{Path: filepath.Join(dir, "reach.port.json"), Version: 1}
	fmt.Println(port.Save(4189))
	fmt.Println(port.SaveIf(179, func() error { return errors.New("port 179 is taken") }))
	fmt.Println(port.Load())
	// Output:
	// <nil>
	// port 179 is taken
	// 4189 <nil>
}
