package certs

import (
	"slices"

	"github.com/rs/zerolog"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

// newZapLogger returns a zap logger that writes to log, for certmagic, which logs only through zap.
func newZapLogger(log zerolog.Logger) *zap.Logger { return zap.New(zapBridge{log: log}) }

// zapBridge is a zapcore.Core that passes entries on to zerolog.
type zapBridge struct {
	log    zerolog.Logger
	fields []zapcore.Field
}

// Enabled turns off zap's debug level, whose lines hold the headers of signed requests.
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

// Write logs one entry. Warnings and errors become warnings, and a certificate that was obtained or
// renewed is info. All else is debug, as is any entry that a remote client caused, since a stranger
// could fill the log with those.
func (b zapBridge) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	values := zapcore.NewMapObjectEncoder()
	for _, field := range slices.Concat(b.fields, fields) {
		field.AddTo(values)
	}
	causedByClient := slices.ContainsFunc([]string{"remote", "remote_addr", "remote_ip"}, func(key string) bool { return values.Fields[key] != nil })
	level := zerolog.DebugLevel
	switch {
	case causedByClient:
	case entry.Level >= zapcore.WarnLevel:
		level = zerolog.WarnLevel
	case entry.Message == "certificate obtained successfully", entry.Message == "certificate renewed successfully":
		level = zerolog.InfoLevel
	}
	b.log.WithLevel(level).Interface("acme", values.Fields).Msg(console.Printable(entry.Message))
	return nil
}

func (zapBridge) Sync() error { return nil }
