#pragma once

#include <openssl/evp.h>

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

 private:
  CHandle<EVP_MD, EVP_MD_free> algorithm_;
};

// Returns 64 bits of the SHA-256 hash, which are the same on every machine and in every release.
uint64_t fingerprint_of(ConstBytes bytes);

void fill_with_random(Bytes bytes);

// Throws unless `succeeded`. It is for calls that fail only if OpenSSL is out of memory or broken.
void require_openssl(bool succeeded);

}  // namespace diskport
