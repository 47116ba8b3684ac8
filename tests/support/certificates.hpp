// Certificates for tests of TLS, and a Redis that uses them.
#pragma once

#include <fmt/format.h>

#include "support/servers.hpp"

namespace nearside::test {

// A CA, a certificate from it for "localhost", and an unrelated CA.
struct Certificates : TempDir {
  Certificates() {
    make("ca", {});
    make("other", {});
    make("leaf", {"-CA", path("ca.crt"), "-CAkey", path("ca.key"), "-addext",
                  "subjectAltName=DNS:localhost"});
  }

  void make(const std::string& name, const Strings& more) const {
    Strings command = words(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=" +
        name);
    command.insert(command.end(), {"-keyout", path(name + ".key"), "-out", path(name + ".crt")});
    command.insert(command.end(), more.begin(), more.end());
    REQUIRE(Process(command).wait() == 0);
  }

  Strings settings(const std::string& section, const std::string& ca, bool with_leaf) const {
    Strings all;
    if (!ca.empty()) all.push_back(section + ".ca_file=" + path(ca + ".crt"));
    if (with_leaf)
      all.insert(all.end(), {section + ".cert_file=" + path("leaf.crt"),
                             section + ".key_file=" + path("leaf.key")});
    return all;
  }
};

struct SecureRedis {
  std::string url(const std::string& host) const {
    return fmt::format("rediss://{}:{}", host, tls_port);
  }

  Certificates files;
  int tls_port = 0;
  Redis redis{[this](int /*port*/) {
    tls_port = free_port();
    return Strings{"--tls-port",           std::to_string(tls_port), "--tls-cert-file",
                   files.path("leaf.crt"), "--tls-key-file",         files.path("leaf.key"),
                   "--tls-ca-cert-file",   files.path("ca.crt")};
  }};
};

}  // namespace nearside::test
