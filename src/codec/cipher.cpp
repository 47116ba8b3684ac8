#include "cipher.hpp"

#include <array>
#include <memory>

#include <openssl/evp.h>
#include <openssl/sha.h>

#include "nearside/base/ambient.hpp"
#include "nearside/codec/record.hpp"

namespace nearside::codec {
namespace {

constexpr int nonce_size = 12;
constexpr int tag_size = 16;

const unsigned char* bytes_of(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

// The tag is written when encrypting, and checked when not.
bool run_gcm(bool encrypts, std::string_view key, const unsigned char* nonce,
             std::string_view context, std::string_view in, unsigned char* out,
             unsigned char* tag) {
  const std::unique_ptr<EVP_CIPHER_CTX, void (*)(EVP_CIPHER_CTX*)> owner(EVP_CIPHER_CTX_new(),
                                                                         EVP_CIPHER_CTX_free);
  EVP_CIPHER_CTX* cipher = owner.get();
  int size = 0;
  return cipher != nullptr &&
         EVP_CipherInit_ex(cipher, key.size() == 16 ? EVP_aes_128_gcm() : EVP_aes_256_gcm(),
                           nullptr, bytes_of(key), nonce, encrypts ? 1 : 0) == 1 &&
         EVP_CipherUpdate(cipher, nullptr, &size, bytes_of(context),
                          static_cast<int>(context.size())) == 1 &&
         (in.empty() ||
          EVP_CipherUpdate(cipher, out, &size, bytes_of(in), static_cast<int>(in.size())) == 1) &&
         (encrypts || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_AEAD_SET_TAG, tag_size, tag) == 1) &&
         EVP_CipherFinal_ex(cipher, out + in.size(), &size) == 1 &&
         (!encrypts || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_AEAD_GET_TAG, tag_size, tag) == 1);
}

}  // namespace

std::int64_t id_of_key(std::string_view key) {
  std::array<unsigned char, SHA256_DIGEST_LENGTH> digest{};
  SHA256(bytes_of(key), key.size(), digest.data());
  return 1 + (std::int64_t{digest[0]} << 16 | std::int64_t{digest[1]} << 8 | digest[2]);
}

std::string encrypt(std::string_view key, std::string_view context, std::string_view plain) {
  std::string sealed(nonce_size + plain.size() + tag_size, '\0');
  auto* nonce = reinterpret_cast<unsigned char*>(sealed.data());
  unsigned char* out = nonce + nonce_size;
  ambient.machine->fill_at_random({nonce, nonce_size});
  if (!run_gcm(true, key, nonce, context, plain, out, out + plain.size()))
    throw std::runtime_error("OpenSSL cannot encrypt");
  return sealed;
}

std::string decrypt(std::string_view key, std::string_view context, std::string_view sealed) {
  if (sealed.size() < nonce_size + tag_size) throw Unreadable("it is damaged");
  std::string tag(sealed.substr(sealed.size() - tag_size));
  std::string plain(sealed.size() - nonce_size - tag_size, '\0');
  if (!run_gcm(false, key, bytes_of(sealed), context, sealed.substr(nonce_size, plain.size()),
               reinterpret_cast<unsigned char*>(plain.data()),
               reinterpret_cast<unsigned char*>(tag.data()))) {
    throw Unreadable("it has been tampered with, or was written under another name");
  }
  return plain;
}

}  // namespace nearside::codec
