// Package metrics serves Prometheus metrics at /metrics and a health check at
// /healthz. It listens on one TCP address, and touches no file.
package metrics

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const (
	timeout        = 10 * time.Second
	maxConnections = 32
)

// Server is a running listener.
type Server struct {
	http    http.Server
	address net.Addr
	done    chan error
}

// Address completes what a user typed. A port alone, as in "9464" or ":9464",
// means loopback: the pages have no authentication, so exposing them takes an
// explicit host such as "0.0.0.0:9464".
func Address(text string) (string, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = "", text
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("%q is not a metrics address; write a port or HOST:PORT, such as 9464 or 0.0.0.0:9464", text)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port), nil
}

// Listen serves until Close. Each scrape calls collect, and each health check
// calls healthy unless it is nil; both are called from other goroutines.
func Listen(address string, collect func(*Scrape), healthy func() error) (*Server, error) {
	address, err := Address(address)
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics: %w", err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(collect), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	pages := http.NewServeMux()
	pages.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	pages.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if healthy != nil {
			if err := healthy(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		_, _ = fmt.Fprintln(w, "ok") // A client that left needs no answer.
	})
	s := &Server{address: listener.Addr(), done: make(chan error, 1), http: http.Server{
		Handler: pages, ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: timeout, MaxHeaderBytes: 16 << 10,
	}}
	go func() { s.done <- s.http.Serve(netutil.LimitListener(listener, maxConnections)) }()
	return s, nil
}

// Addr returns the address in use.
func (s *Server) Addr() net.Addr { return s.address }

// Close stops the server. Call it once.
func (s *Server) Close() error {
	err := s.http.Close()
	if failure := <-s.done; !errors.Is(failure, http.ErrServerClosed) {
		return failure
	}
	return err
}
