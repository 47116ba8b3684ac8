// TLS through OpenSSL. A session only turns bytes into other bytes; the stream does the I/O.
#pragma once

#include <memory>
#include <string>

#include "nearside/base/buffer.hpp"
#include "nearside/base/charge.hpp"
#include "nearside/config/settings.hpp"

struct bio_method_st;
struct ssl_ctx_st;
struct ssl_st;

namespace nearside::net {

class TlsContext {
 public:
  enum class Side : std::uint8_t { client, server };

  // Reads the files. Throws config::Error, naming the setting in its section.
  TlsContext(Side side, const config::TlsSettings& settings, std::string_view section);

 private:
  friend class TlsSession;
  std::shared_ptr<ssl_ctx_st> context_;
  Side side_;
};

class TlsSession {
 public:
  // A client verifies that the certificate is for `host`, a name or an IP address.
  TlsSession(const TlsContext& context, const std::string& host);
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;

  // Both may add to wire(). They return false if the session is over.
  bool decrypt(std::string_view received, Buffer& plain);
  bool encrypt(std::string_view plain);
  void say_goodbye();

  bool is_established() const;
  bool has_heard() const { return has_heard_; }         // anything from its peer
  std::size_t missing() const { return missing_; }      // of the record under way, at least
  std::size_t held() const { return charge_.bytes(); }  // by OpenSSL, until more comes
  Buffer& wire() { return wire_; }                      // what is to be sent
  const std::string& error() const { return error_; }   // empty after an orderly end

 private:
  static const bio_method_st* transport();
  bool goes_on(int result);

  std::unique_ptr<ssl_st, void (*)(ssl_st*)> ssl_;
  std::string_view received_;  // during decrypt()
  std::size_t missing_ = 0;
  Buffer wire_;
  Charge charge_;
  bool has_heard_ = false;
  bool has_data_ = false;
  std::string error_;
};

}  // namespace nearside::net
