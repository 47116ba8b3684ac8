// Encryption keys for tests: one letter, 32 times.
#pragma once

#include <string>

#include <absl/strings/escaping.h>

namespace nearside::test {

inline std::string key_text(char letter) {
  return absl::Base64Escape(std::string(32, letter));
}

inline std::string key_setting(char letter) {
  return "encryption.key=" + key_text(letter);
}

}  // namespace nearside::test
