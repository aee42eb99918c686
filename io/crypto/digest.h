#pragma once

#include <openssl/evp.h>

#include <optional>
#include <string>

#include "io/base/c_handle.h"
#include "io/crypto/secret.h"

namespace diskport {

// A hash function from OpenSSL.
class Digest {
 public:
  // Fails if OpenSSL lacks the algorithm. `file_name` is for the error message.
  Digest(const std::string& algorithm, const std::string& file_name);

  size_t size() const { return static_cast<size_t>(EVP_MD_get_size(algorithm_.get())); }
  // Returns the hash of the concatenated `inputs`.
  Secret of(std::initializer_list<ConstBytes> inputs) const;
  Secret pbkdf2(ConstBytes passphrase, ConstBytes salt, uint32_t iterations, size_t size) const;
  Secret hmac(ConstBytes key, ConstBytes message) const;

  // Hashes input that comes in pieces.
  class Running {
   public:
    explicit Running(const Digest& digest);
    void add(ConstBytes input);
    Secret finish();

   private:
    const size_t size_;
    CHandle<EVP_MD_CTX, EVP_MD_CTX_free> context_;
  };

 private:
  CHandle<EVP_MD, EVP_MD_free> algorithm_;
};

struct ScryptCost {
  uint64_t n = 0;
  uint64_t r = 0;
  uint64_t p = 0;
};

// Returns nothing if the cost is invalid, or needs more than `max_memory`.
std::optional<Secret> scrypt(ConstBytes passphrase, ConstBytes salt, ScryptCost cost,
                             uint64_t max_memory, size_t size);

// Returns 64 bits of the SHA-256 hash, which are the same on every machine and in every release.
uint64_t fingerprint_of(ConstBytes bytes);

void fill_with_random(Bytes bytes);

// Throws unless `succeeded`. It is for calls that fail only if OpenSSL is out of memory or broken.
void require_openssl(bool succeeded);

}  // namespace diskport
