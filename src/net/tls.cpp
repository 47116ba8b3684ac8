#include "nearside/net/tls.hpp"

#include <array>
#include <new>

#include <fmt/format.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include "nearside/base/text.hpp"
#include "nearside/config/error.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {
namespace {

constexpr std::size_t record_size = 16 << 10;
constexpr std::size_t handshake_size = 48 << 10;  // what OpenSSL holds during one

// At exit libnats 3.4 frees a list of OpenSSL's, which OpenSSL's own clean-up would free again.
SSL_CTX* make_context() {
  OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT, nullptr);
  return SSL_CTX_new(TLS_method());
}

std::string take_error() {
  const unsigned long code = ERR_get_error();
  ERR_clear_error();
  if (ERR_SYSTEM_ERROR(code)) return describe_errno(ERR_GET_REASON(code));
  const char* reason = ERR_reason_error_string(code);
  return reason != nullptr ? reason : "unknown error";
}

}  // namespace

TlsContext::TlsContext(Side side, const config::TlsSettings& settings, std::string_view section)
    : context_(make_context(), SSL_CTX_free), side_(side) {
  SSL_CTX* context = context_.get();
  if (context == nullptr) throw std::runtime_error("cannot set up TLS: " + take_error());
  const auto check = [&](int result, std::string_view setting, const std::string& path) {
    if (result == 1) return;
    throw config::Error(
        fmt::format("{}.{}: cannot use {}: {}", section, setting, printable(path), take_error()));
  };
  SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
  SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
  SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(context, 0);
  // An encrypted key is an error, not a prompt on the terminal.
  SSL_CTX_set_default_passwd_cb(context, [](char*, int, int, void*) { return -1; });

  if (!settings.cert_file.empty()) {
    check(SSL_CTX_use_certificate_chain_file(context, settings.cert_file.c_str()), "cert_file",
          settings.cert_file);
    check(SSL_CTX_use_PrivateKey_file(context, settings.key_file.c_str(), SSL_FILETYPE_PEM),
          "key_file", settings.key_file);
    check(SSL_CTX_check_private_key(context), "key_file", settings.key_file);
  }
  if (!settings.ca_file.empty()) {
    check(SSL_CTX_load_verify_locations(context, settings.ca_file.c_str(), nullptr), "ca_file",
          settings.ca_file);
  } else if (side == Side::client) {
    SSL_CTX_set_default_verify_paths(context);
  }
  if (side == Side::client || !settings.ca_file.empty()) {
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  }
}

namespace {

void expect_host(SSL* ssl, const std::string& host) {
  SSL_set_hostflags(ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), host.c_str()) != 1) {
    if (SSL_set1_host(ssl, host.c_str()) != 1) throw std::bad_alloc();
    SSL_set_tlsext_host_name(ssl, host.c_str());  // SNI takes names only
  }
  ERR_clear_error();
}

// Why the peer's certificate was refused, in brackets after a space; empty if it was not.
std::string describe_verdict(const SSL* ssl) {
  const long verdict = SSL_get_verify_result(ssl);
  return verdict == X509_V_OK ? "" : fmt::format(" ({})", X509_verify_cert_error_string(verdict));
}

}  // namespace

// OpenSSL's own memory BIO never shrinks, so each connection would keep its largest read and write.
const BIO_METHOD* TlsSession::transport() {
  static const BIO_METHOD* const method = [] {
    BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "session");
    if (made == nullptr) throw std::bad_alloc();
    BIO_meth_set_read_ex(made, [](BIO* bio, char* into, std::size_t most, std::size_t* count) {
      TlsSession& session = *static_cast<TlsSession*>(BIO_get_data(bio));
      *count = session.received_.copy(into, most);
      session.received_.remove_prefix(*count);
      session.missing_ = most - *count;
      BIO_clear_retry_flags(bio);
      if (*count == 0) BIO_set_retry_read(bio);
      return *count > 0 ? 1 : 0;
    });
    BIO_meth_set_write_ex(made,
                          [](BIO* bio, const char* from, std::size_t size, std::size_t* count) {
                            static_cast<TlsSession*>(BIO_get_data(bio))->wire_.append({from, size});
                            *count = size;
                            return 1;
                          });
    BIO_meth_set_ctrl(
        made, [](BIO*, int command, long, void*) { return command == BIO_CTRL_FLUSH ? 1L : 0L; });
    return made;
  }();
  return method;
}

TlsSession::TlsSession(const TlsContext& context, const std::string& host)
    : ssl_(SSL_new(context.context_.get()), SSL_free) {
  SSL* ssl = ssl_.get();
  if (ssl == nullptr) throw std::bad_alloc();
  BIO* bio = BIO_new(transport());
  if (bio == nullptr) throw std::bad_alloc();
  BIO_set_data(bio, this);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl, bio, bio);
  if (context.side_ == TlsContext::Side::server) {
    SSL_set_accept_state(ssl);
    return;
  }
  SSL_set_connect_state(ssl);
  expect_host(ssl, host);
  goes_on(SSL_do_handshake(ssl));
}

bool TlsSession::decrypt(std::string_view received, Buffer& plain) {
  received_ = received;
  has_heard_ = has_heard_ || !received.empty();
  std::array<char, record_size> record;
  int result = 0;
  while ((result = SSL_read(ssl_.get(), record.data(), record_size)) > 0) {
    has_data_ = true;
    plain.append({record.data(), static_cast<std::size_t>(result)});
  }
  received_ = {};
  // Between records, what OpenSSL has asked for in vain is the whole of the next header.
  if (SSL_has_pending(ssl_.get()) == 0 && missing_ == SSL3_RT_HEADER_LENGTH) missing_ = 0;
  charge_.set(!is_established() ? handshake_size : missing_ > 0 ? record_size : 0);
  return goes_on(result);
}

bool TlsSession::encrypt(std::string_view plain) {
  return goes_on(SSL_write(ssl_.get(), plain.data(), static_cast<int>(plain.size())));
}

void TlsSession::say_goodbye() {
  if (!is_established() || !error_.empty()) return;
  SSL_shutdown(ssl_.get());
  ERR_clear_error();
}

bool TlsSession::is_established() const {
  return SSL_is_init_finished(ssl_.get()) == 1;
}

bool TlsSession::goes_on(int result) {
  const int status = SSL_get_error(ssl_.get(), result);
  if (status == SSL_ERROR_NONE || status == SSL_ERROR_WANT_READ) return true;
  if (status == SSL_ERROR_ZERO_RETURN || !error_.empty()) {
    ERR_clear_error();
    return false;
  }
  // In TLS 1.3 a client hears that its certificate was refused only after its own side is done.
  error_ = (has_data_ ? "TLS failed: " : "TLS handshake failed: ") + take_error();
  error_ += describe_verdict(ssl_.get());
  return false;
}

}  // namespace nearside::net
