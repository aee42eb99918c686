#pragma once

#include <openssl/evp.h>

#include <string>

#include "io/base/c_handle.h"
#include "io/crypto/secret.h"

namespace diskport {

// A hash function of OpenSSL's.
class Digest {
 public:
  // Fails, naming the file that wants it, if OpenSSL lacks it.
  Digest(const std::string& algorithm, const std::string& file_name);

  size_t size() const { return static_cast<size_t>(EVP_MD_get_size(algorithm_.get())); }
  Secret of(std::initializer_list<ConstBytes> parts) const;
  Secret pbkdf2(ConstBytes passphrase, ConstBytes salt, uint32_t iterations, size_t size) const;

 private:
  CHandle<EVP_MD, EVP_MD_free> algorithm_;
};

void fill_with_random(Bytes bytes);

// For calls that fail only when OpenSSL is out of memory or broken.
void require_openssl(bool succeeded);

}  // namespace diskport
