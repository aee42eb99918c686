#include "io/crypto/sector_cipher.h"

#include <array>
#include <mutex>

#include "io/base/assert.h"
#include "io/base/endian.h"
#include "io/base/error.h"
#include "io/crypto/digest.h"

namespace diskport {
namespace {

using CipherContext = CHandle<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free>;
enum class Direction : uint8_t { kDecrypt = 0, kEncrypt = 1 };

// Returns null if OpenSSL lacks the cipher. Freeing a context wipes its key.
CipherContext make_context(std::string_view chaining, ConstBytes key, Direction direction) {
  // An XTS key consists of two AES keys.
  const size_t bits = key.size() * (chaining == "xts" ? 4 : 8);
  const std::string name = fmt::format("aes-{}-{}", bits, chaining);
  const CHandle<EVP_CIPHER, EVP_CIPHER_free> cipher(
      EVP_CIPHER_fetch(nullptr, name.c_str(), nullptr));
  if (!cipher || static_cast<size_t>(EVP_CIPHER_get_key_length(cipher.get())) != key.size())
    return nullptr;
  CipherContext context(allocated(EVP_CIPHER_CTX_new()));
  require_openssl(EVP_CipherInit_ex2(context.get(), cipher.get(), key.data(), nullptr,
                                     static_cast<int>(direction), nullptr) == 1);
  if (chaining == "cbc" || chaining == "ecb") EVP_CIPHER_CTX_set_padding(context.get(), 0);
  return context;
}

CipherContext copy_context(const CipherContext& original) {
  if (!original) return nullptr;
  CipherContext copy(allocated(EVP_CIPHER_CTX_new()));
  require_openssl(EVP_CIPHER_CTX_copy(copy.get(), original.get()) == 1);
  return copy;
}

void run_cipher(const CipherContext& context, ConstBytes in, Bytes out) {
  int made = 0;
  require_openssl(EVP_CipherUpdate(context.get(), out.data(), &made, in.data(),
                                   static_cast<int>(in.size())) == 1);
}

}  // namespace

struct SectorCipher::State {
  // An OpenSSL context is not thread-safe, so each call borrows a set for itself.
  struct Contexts {
    CipherContext encrypt;
    CipherContext decrypt;
    CipherContext essiv;
  };

  Contexts borrow() {
    const std::lock_guard lock(mutex);
    if (spare.empty()) {
      return {copy_context(original.encrypt), copy_context(original.decrypt),
              copy_context(original.essiv)};
    }
    Contexts contexts = std::move(spare.back());
    spare.pop_back();
    return contexts;
  }

  void run(Direction direction, uint64_t sector, ConstBytes in, Bytes out) {
    DISKPORT_ASSERT(is_aligned(in.size(), kSectorSize) && in.size() <= out.size());
    Contexts contexts = borrow();
    const CipherContext& context =
        direction == Direction::kEncrypt ? contexts.encrypt : contexts.decrypt;
    for (size_t done = 0; done < in.size(); done += kSectorSize, ++sector) {
      std::array<uint8_t, 16> iv{};
      copy_bytes(bytes_of(Le64(sector & sector_mask)), iv);
      if (contexts.essiv) run_cipher(contexts.essiv, iv, iv);
      require_openssl(EVP_CipherInit_ex2(context.get(), nullptr, nullptr, iv.data(), -1, nullptr) ==
                      1);
      run_cipher(context, in.subspan(done, kSectorSize), out.subspan(done));
    }
    const std::lock_guard lock(mutex);
    spare.push_back(std::move(contexts));
  }

  uint64_t sector_mask = UINT64_MAX;
  Contexts original;  // These are only ever copied.
  std::mutex mutex;   // Guards `spare`.
  std::vector<Contexts> spare;
};

SectorCipher::SectorCipher(const CipherName& name, ConstBytes key, const std::string& file_name)
    : state_(std::make_unique<State>()) {
  const size_t dash = std::min(name.mode.find('-'), name.mode.size());
  const std::string chaining = name.mode.substr(0, dash);
  std::string iv = name.mode.substr(std::min(dash + 1, name.mode.size()));
  if (iv.starts_with("plain"))
    iv = iv.substr(0, iv.find(':'));  // QEMU may name a hash that is not used
  bool knows_iv = iv == "plain" || iv == "plain64" || (iv.empty() && chaining == "ecb");
  if (iv == "plain") state_->sector_mask = UINT32_MAX;
  if (iv.starts_with("essiv:")) {
    const Secret iv_key = Digest(iv.substr(iv.find(':') + 1), file_name).of({key});
    state_->original.essiv = make_context("ecb", iv_key.bytes(), Direction::kEncrypt);
    knows_iv = state_->original.essiv != nullptr;
  }
  if (name.cipher == "aes" && knows_iv &&
      (chaining == "xts" || chaining == "cbc" || chaining == "ctr" || chaining == "ecb")) {
    state_->original.encrypt = make_context(chaining, key, Direction::kEncrypt);
    state_->original.decrypt = make_context(chaining, key, Direction::kDecrypt);
  }
  if (!state_->original.encrypt) {
    fail(ENOTSUP,
         "{}: its cipher {}-{} with a key of {} bits is not available in OpenSSL; convert it "
         "with qemu-img",
         file_name, name.cipher, name.mode, 8 * key.size());
  }
}

SectorCipher::~SectorCipher() = default;

void SectorCipher::encrypt(uint64_t first_sector, ConstBytes in, Bytes out) const {
  state_->run(Direction::kEncrypt, first_sector, in, out);
}

void SectorCipher::decrypt(uint64_t first_sector, ConstBytes in, Bytes out) const {
  state_->run(Direction::kDecrypt, first_sector, in, out);
}

}  // namespace diskport
