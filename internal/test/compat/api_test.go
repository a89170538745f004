package compat_test

import (
	"errors"
	"reflect"
	"testing"
)

// These helpers pin the Go API. None looks at the package that declares a type, so a
// type may become an alias of an internal one.

// definedAs checks that T is a named type whose underlying type is U. For an interface
// this means the same methods, since one more would break its implementations.
func definedAs[T, U any](t *testing.T) {
	t.Helper()
	got, want := reflect.TypeFor[T](), reflect.TypeFor[U]()
	if got == want || got.Kind() != want.Kind() || !got.ConvertibleTo(want) || !want.ConvertibleTo(got) {
		t.Errorf("%v is not defined as %v", got, want)
	}
}

// structOf checks that T is a struct, and returns a zero one whose fields can be pinned.
func structOf[T any](t *testing.T) *T {
	t.Helper()
	if got := reflect.TypeFor[T](); got.Kind() != reflect.Struct {
		t.Errorf("%v is a %v, and not a struct", got, got.Kind())
	}
	return new(T)
}

// field compiles only if it is given the address of a field whose type is exactly T.
func field[T any](*T) {}

// embeds checks that the named field of T is embedded, so that its own fields are promoted.
func embeds[T any](t *testing.T, name string) {
	t.Helper()
	if found, _ := reflect.TypeFor[T]().FieldByName(name); !found.Anonymous {
		t.Errorf("%v does not embed %s", reflect.TypeFor[T](), name)
	}
}

// tagged checks the struct tag of the named field of T.
func tagged[T any](t *testing.T, name string, want reflect.StructTag) {
	t.Helper()
	if found, _ := reflect.TypeFor[T]().FieldByName(name); found.Tag != want {
		t.Errorf("%v.%s has the tag %q, want %q", reflect.TypeFor[T](), name, found.Tag, want)
	}
}

// constant checks that got has exactly the type T and the value want.
func constant[T comparable](t *testing.T, got any, want T) {
	t.Helper()
	if got != any(want) {
		t.Errorf("got %T(%v), want %T(%v)", got, got, want, want)
	}
}

// sentinels checks that each error variable has its text, and that errors.Is tells them all apart.
func sentinels(t *testing.T, texts map[*error]string) {
	t.Helper()
	for err, want := range texts {
		if *err == nil || (*err).Error() != want {
			t.Errorf("got the error %q, want %q", *err, want)
		}
		for other := range texts {
			if other != err && errors.Is(*err, *other) {
				t.Errorf("the error %q matches %q", *err, *other)
			}
		}
	}
}
