package hostclient_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	hostv1 "github.com/pillion-net/pillion/gen/proto/host/v1"
	"github.com/pillion-net/pillion/sdk/hostclient"
)

// A watch of the router's links. No host agent runs here, so the watch reports
// that once, and would keep trying if the example did not stop it.
func ExampleWatch() {
	runDir, err := os.MkdirTemp("", "run")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(runDir)
	conn, err := hostclient.Dial(runDir) // a plugin uses its Host method
	if err != nil {
		log.Panic(err)
	}
	defer conn.Close()

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	watch := hostclient.Watch[hostv1.WatchLinksResponse]{
		Open: func(ctx context.Context) (grpc.ServerStreamingClient[hostv1.WatchLinksResponse], error) {
			return hostv1.NewLinkServiceClient(conn).WatchLinks(ctx, new(hostv1.WatchLinksRequest))
		},
		Message: func(m *hostv1.WatchLinksResponse) { fmt.Println(m) },
		Lost: func(err error) {
			fmt.Println("the links are stale:", status.Code(err))
			stop()
		},
	}
	fmt.Println(watch.Run(ctx)) // a plugin calls p.Go("links", watch.Run)
	// Output:
	// the links are stale: Unavailable
	// <nil>
}
