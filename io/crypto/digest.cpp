#include "io/crypto/digest.h"

#include <openssl/hmac.h>
#include <openssl/rand.h>

#include "io/base/byte_reader.h"
#include "io/base/error.h"

namespace diskport {

void require_openssl(bool succeeded) {
  if (!succeeded) fail(EIO, "OpenSSL failed to encrypt, decrypt or hash");
}

Digest::Digest(const std::string& algorithm, const std::string& file_name)
    : algorithm_(EVP_MD_fetch(nullptr, algorithm.c_str(), nullptr)) {
  constexpr int kMinDigestSize = 16;
  if (!algorithm_ || EVP_MD_get_size(algorithm_.get()) < kMinDigestSize) {
    fail(ENOTSUP, "{}: it needs the hash \"{}\", which OpenSSL lacks; convert it with qemu-img",
         file_name, algorithm);
  }
}

Digest::Running::Running(const Digest& digest)
    : size_(digest.size()), context_(allocated(EVP_MD_CTX_new())) {
  require_openssl(EVP_DigestInit(context_.get(), digest.algorithm_.get()) == 1);
}

void Digest::Running::add(ConstBytes input) {
  require_openssl(EVP_DigestUpdate(context_.get(), input.data(), input.size()) == 1);
}

Secret Digest::Running::finish() {
  Secret digest(size_);
  require_openssl(EVP_DigestFinal(context_.get(), digest.bytes().data(), nullptr) == 1);
  return digest;
}

Secret Digest::of(std::initializer_list<ConstBytes> inputs) const {
  Running running(*this);
  for (const ConstBytes input : inputs) running.add(input);
  return running.finish();
}

Secret Digest::hmac(ConstBytes key, ConstBytes message) const {
  Secret code(size());
  require_openssl(HMAC(algorithm_.get(), key.data(), static_cast<int>(key.size()), message.data(),
                       message.size(), code.bytes().data(), nullptr) != nullptr);
  return code;
}

Secret Digest::pbkdf2(ConstBytes passphrase, ConstBytes salt, uint32_t iterations,
                      size_t size) const {
  Secret key(size);
  require_openssl(PKCS5_PBKDF2_HMAC(reinterpret_cast<const char*>(passphrase.data()),
                                    static_cast<int>(passphrase.size()), salt.data(),
                                    static_cast<int>(salt.size()), static_cast<int>(iterations),
                                    algorithm_.get(), static_cast<int>(size),
                                    key.bytes().data()) == 1);
  return key;
}

std::optional<Secret> scrypt(ConstBytes passphrase, ConstBytes salt, ScryptCost cost,
                             uint64_t max_memory, size_t size) {
  Secret key(size);
  if (EVP_PBE_scrypt(reinterpret_cast<const char*>(passphrase.data()), passphrase.size(),
                     salt.data(), salt.size(), cost.n, cost.r, cost.p, max_memory,
                     key.bytes().data(), size) != 1)
    return std::nullopt;
  return key;
}

uint64_t fingerprint_of(ConstBytes bytes) {
  const Secret hash = Digest("sha256", "").of({bytes});
  return ByteReader(hash.bytes()).take<Le64>();
}

void fill_with_random(Bytes bytes) {
  require_openssl(RAND_priv_bytes(bytes.data(), static_cast<int>(bytes.size())) == 1);
}

}  // namespace diskport
