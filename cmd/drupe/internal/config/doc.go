// Package config reads the drupe command's settings from flags, the environment and .env, and checks them.
//
// Begin with Settings, which has a field for each setting, and Settings.Load. Each field's type is
// a Value, which parses the setting's text. Sources decides which text a setting gets.
package config
