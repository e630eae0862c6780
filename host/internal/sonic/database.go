// Package sonic is the adapter for SONiC. FRR in its container is the frr
// package's work; this one keeps the ASIC's routes through a restart of that
// container, by driving fpmsyncd's warm restart through Redis.
//
// The retain Keeper calls Hold and Release on its goroutine. Hold waits for Redis, and
// Release never waits: the goroutine of [WarmRestart.Run] puts SONiC's settings back.
package sonic

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/redis/go-redis/v9"
)

// configPath is the file in which SONiC describes its databases. It exists
// only while the database container runs.
const configPath = "/var/run/redis/sonic-db/database_config.json"

// Present reports whether this machine runs SONiC.
func Present() bool {
	for _, path := range []string{"/etc/sonic/sonic_version.yml", configPath} {
		if _, err := os.Stat(path); err == nil {
			return true
		}
	}
	return false
}

type databaseName string

const (
	configDB databaseName = "CONFIG_DB"
	stateDB  databaseName = "STATE_DB"
)

// A field is one value in SONiC's databases.
type field struct {
	Database databaseName `json:"database"`
	Key      []string     `json:"key"`
	Name     string       `json:"name"`
}

func at(db databaseName, name string, key ...string) field {
	return field{Database: db, Key: key, Name: name}
}

type database struct {
	*redis.Client
	separator string
}

// databases is a connection to each of the two.
type databases map[databaseName]database

func open() (databases, error) {
	text, err := os.ReadFile(configPath)
	if err != nil {
		return nil, fmt.Errorf("SONiC's database container does not run: %w", err)
	}
	var config struct {
		Instances map[string]struct {
			Socket string `json:"unix_socket_path"`
		} `json:"INSTANCES"`
		Databases map[databaseName]struct {
			ID        int    `json:"id"`
			Separator string `json:"separator"`
			Instance  string `json:"instance"`
		} `json:"DATABASES"`
	}
	if err := json.Unmarshal(text, &config); err != nil {
		return nil, fmt.Errorf("%s: %w", configPath, err)
	}
	dbs := databases{}
	for _, name := range []databaseName{configDB, stateDB} {
		db := config.Databases[name]
		socket := config.Instances[db.Instance].Socket
		if socket == "" || db.Separator == "" {
			dbs.close()
			return nil, fmt.Errorf("%s gives no socket or no separator for %s", configPath, name)
		}
		dbs[name] = database{separator: db.Separator, Client: redis.NewClient(&redis.Options{
			Network: "unix", Addr: socket, DB: db.ID, Protocol: 2, DisableIdentity: true, ContextTimeoutEnabled: true,
		})}
	}
	return dbs, nil
}

func (dbs databases) close() {
	for _, db := range dbs {
		_ = db.Close()
	}
}

// get returns "" for an absent field.
func (dbs databases) get(ctx context.Context, f field) (string, error) {
	db, ok := dbs[f.Database]
	if !ok {
		return "", fmt.Errorf("no database is named %s", f.Database)
	}
	value, err := db.HGet(ctx, strings.Join(f.Key, db.separator), f.Name).Result()
	if errors.Is(err, redis.Nil) {
		return "", nil
	}
	return value, err
}

// set deletes the field if value is "".
func (dbs databases) set(ctx context.Context, f field, value string) error {
	db, ok := dbs[f.Database]
	if !ok {
		return fmt.Errorf("no database is named %s", f.Database)
	}
	key := strings.Join(f.Key, db.separator)
	if value == "" {
		return db.HDel(ctx, key, f.Name).Err()
	}
	return db.HSet(ctx, key, f.Name, value).Err()
}

// RunsOSPF reports whether SONiC is set to start ospfd and pimd.
func RunsOSPF(ctx context.Context) (bool, error) {
	dbs, err := open()
	if err != nil {
		return false, err
	}
	defer dbs.close()
	value, err := dbs.get(ctx, at(configDB, "frr_mgmt_framework_config", "DEVICE_METADATA", "localhost"))
	return value == "true", err
}
