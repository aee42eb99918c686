#include "io/crypto/gcm.h"

#include "io/crypto/digest.h"

namespace diskport {

bool decrypt_gcm(ConstBytes key, ConstBytes iv, GcmTag tag, Bytes data) {
  DISKPORT_ASSERT(key.size() == kGcmKeySize);
  const CHandle<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free> owner(allocated(EVP_CIPHER_CTX_new()));
  EVP_CIPHER_CTX* context = owner.get();
  int made = 0;
  // The IV's length has to be set before the IV is, or OpenSSL uses only 12 bytes of it.
  require_openssl(EVP_DecryptInit_ex(context, EVP_aes_256_gcm(), nullptr, nullptr, nullptr) == 1 &&
                  EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_IVLEN, static_cast<int>(iv.size()),
                                      nullptr) == 1 &&
                  EVP_DecryptInit_ex(context, nullptr, nullptr, key.data(), iv.data()) == 1 &&
                  EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, static_cast<int>(tag.size()),
                                      tag.data()) == 1 &&
                  EVP_DecryptUpdate(context, data.data(), &made, data.data(),
                                    static_cast<int>(data.size())) == 1);
  return EVP_DecryptFinal_ex(context, data.data() + made, &made) == 1;
}

}  // namespace diskport
