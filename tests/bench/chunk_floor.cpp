// Reads, decrypts, decompresses and hashes chunks of Proxmox Backup Server on all cores, and prints
// the seconds that this took. Encrypted chunks must have the key 00 01 ... 1f.
//
//   chunk_floor CHUNK...
#include <fcntl.h>
#include <openssl/evp.h>
#include <unistd.h>
#include <zstd.h>

#include <array>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <numeric>
#include <span>
#include <thread>
#include <vector>

#include "io/base/c_handle.h"

namespace {

constexpr size_t kChunkSize = 4 << 20;

void require_success(bool succeeded) {
  if (succeeded) return;
  std::fputs("chunk_floor: a chunk cannot be read or decoded\n", stderr);
  std::_Exit(1);
}

class ChunkDecoder {
 public:
  ChunkDecoder() { std::iota(key_.begin(), key_.end(), uint8_t{0}); }

  void decode(const std::filesystem::path& path) {
    const int fd = open(path.c_str(), O_RDONLY | O_CLOEXEC);
    const ssize_t size = read(fd, stored_.data(), stored_.size());
    require_success(size > 44 && close(fd) == 0);
    // The first byte is enough to tell the four magic numbers apart.
    const bool is_encrypted = stored_[0] == 0x7b || stored_[0] == 0xe6;
    const bool is_compressed = stored_[0] == 0x31 || stored_[0] == 0xe6;
    std::span<uint8_t> data = std::span(stored_).first(size).subspan(is_encrypted ? 44 : 12);
    if (is_encrypted) decrypt(data);
    if (is_compressed) {
      require_success(ZSTD_decompressDCtx(zstd_.get(), plain_.data(), plain_.size(), data.data(),
                                          data.size()) == kChunkSize);
      data = plain_;
    }
    std::array<uint8_t, 32> digest{};
    require_success(
        EVP_Digest(data.data(), data.size(), digest.data(), nullptr, EVP_sha256(), nullptr) == 1);
  }

 private:
  void decrypt(std::span<uint8_t> data) {
    EVP_CIPHER_CTX* context = cipher_.get();
    int made = 0;
    require_success(EVP_DecryptInit_ex(context, EVP_aes_256_gcm(), nullptr, nullptr, nullptr) ==
                        1 &&
                    EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_IVLEN, 16, nullptr) == 1 &&
                    EVP_DecryptInit_ex(context, nullptr, nullptr, key_.data(), &stored_[12]) == 1 &&
                    EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, 16, &stored_[28]) == 1 &&
                    EVP_DecryptUpdate(context, data.data(), &made, data.data(),
                                      static_cast<int>(data.size())) == 1 &&
                    EVP_DecryptFinal_ex(context, data.data(), &made) == 1);
  }

  std::array<uint8_t, 32> key_{};
  std::vector<uint8_t> stored_ = std::vector<uint8_t>(2 * kChunkSize);
  std::vector<uint8_t> plain_ = std::vector<uint8_t>(kChunkSize);
  diskport::CHandle<ZSTD_DCtx, ZSTD_freeDCtx> zstd_{ZSTD_createDCtx()};
  diskport::CHandle<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free> cipher_{EVP_CIPHER_CTX_new()};
};

}  // namespace

int main(int argc, char** argv) {
  const auto start = std::chrono::steady_clock::now();
  std::atomic<int> next = 1;
  std::vector<std::thread> threads(std::thread::hardware_concurrency());
  for (std::thread& thread : threads) {
    thread = std::thread([&] {
      ChunkDecoder decoder;
      for (int index = next++; index < argc; index = next++) decoder.decode(argv[index]);
    });
  }
  for (std::thread& thread : threads) thread.join();
  std::printf("%f\n",
              std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
}
