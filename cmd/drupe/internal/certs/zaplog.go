package certs

import (
	"slices"

	"github.com/rs/zerolog"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// zapInto has certmagic, which logs through zap, write to our log.
func zapInto(log zerolog.Logger) *zap.Logger { return zap.New(zapBridge{log: log}) }

type zapBridge struct {
	log    zerolog.Logger
	fields []zapcore.Field
}

// Enabled leaves out debug lines, which hold the headers of signed requests.
func (b zapBridge) Enabled(level zapcore.Level) bool { return level >= zapcore.InfoLevel }

func (b zapBridge) With(fields []zapcore.Field) zapcore.Core {
	return zapBridge{b.log, slices.Concat(b.fields, fields)}
}

func (b zapBridge) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if b.Enabled(entry.Level) {
		return checked.AddCore(entry, b)
	}
	return checked
}

// Write lowers certmagic's running commentary to debug, and what any stranger can make it say.
func (b zapBridge) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	values := zapcore.NewMapObjectEncoder()
	for _, field := range slices.Concat(b.fields, fields) {
		field.AddTo(values)
	}
	provoked := slices.ContainsFunc([]string{"remote", "remote_addr", "remote_ip"}, func(key string) bool { return values.Fields[key] != nil })
	level := zerolog.DebugLevel
	switch {
	case provoked:
	case entry.Level >= zapcore.WarnLevel:
		level = zerolog.WarnLevel
	case entry.Message == "certificate obtained successfully", entry.Message == "certificate renewed successfully":
		level = zerolog.InfoLevel
	}
	b.log.WithLevel(level).Interface("acme", values.Fields).Msg(console.Printable(entry.Message))
	return nil
}

func (zapBridge) Sync() error { return nil }
