package redisconn

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"sync"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/postern/postern/internal/state"
)

// silence turns off go-redis's own logger, which is global, writes free text
// among our JSON lines, and can quote a server's echo of a password. What
// matters in it comes back as an error too.
var silence = sync.OnceFunc(logging.Disable)

const (
	poolSize = 32
	// noRetries is needed because a command whose answer was lost may have run,
	// and a second take would count twice.
	noRetries = -1
	// resp2 has no push messages to look for before each reply.
	resp2 = 2
)

// client returns a client that has not connected yet.
func (t target) client() (*redis.Client, error) {
	silence()
	tlsConfig, err := t.tlsConfig()
	if err != nil {
		return nil, err
	}
	if t.master == "" {
		return redis.NewClient(&redis.Options{
			Addr: t.addrs[0], DB: t.db, Username: t.user, Password: t.password, TLSConfig: tlsConfig,
			Protocol: resp2, DisableIdentity: true, PoolSize: poolSize, MaxRetries: noRetries,
			DialerRetries: 1, DialTimeout: state.Timeout, ContextTimeoutEnabled: true,
		}), nil
	}
	return redis.NewFailoverClient(&redis.FailoverOptions{
		MasterName: t.master, SentinelAddrs: t.addrs, SentinelUsername: t.sentinelUser, SentinelPassword: t.sentinelPassword,
		DB: t.db, Username: t.user, Password: t.password, TLSConfig: tlsConfig,
		Protocol: resp2, DisableIdentity: true, PoolSize: poolSize, MaxRetries: noRetries,
		DialerRetries: 1, DialTimeout: state.Timeout, ContextTimeoutEnabled: true,
		// go-redis waits for every sentinel, so a hung one must not use up a call.
		ReadTimeout: state.Timeout * 2 / 3,
	}), nil
}

func (t target) tlsConfig() (*tls.Config, error) {
	if !t.tls {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.caFile != "" {
		pem, err := os.ReadFile(t.caFile)
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		found := config.RootCAs.AppendCertsFromPEM(pem)
		if !found {
			return nil, fmt.Errorf("ca_file: %s holds no PEM certificate", t.caFile)
		}
	}
	if t.certFile != "" {
		certificate, err := tls.LoadX509KeyPair(t.certFile, t.keyFile)
		if err != nil {
			return nil, fmt.Errorf("cert_file and key_file: %w", err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	return config, nil
}
