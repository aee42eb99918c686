#include "formats/block/data_cipher.h"

#include "io/async/offload.h"
#include "io/base/buffer.h"

namespace diskport {
namespace {

constexpr size_t kMaxParallelChunks = 16;
constexpr uint64_t kCipherChunkSize = 256 * kKiB;
// Up to this size, handing the work to another thread would cost more than the work.
constexpr uint64_t kMaxCipherSizeOnLoop = 32 * kKiB;

// Cuts a range into chunks, each either whole sectors or within one sector, and runs `step(done,
// length)` on several of them at a time.
template <typename Step>
Task<> in_chunks(HostOffset host, uint64_t length, Step step) {
  const size_t max_parallel = std::min<size_t>(core_count(), kMaxParallelChunks);
  std::vector<Task<>> chunks;
  for (uint64_t done = 0; done < length;) {
    const uint64_t skew = (host + done).within(kSectorSize);
    const uint64_t rest = length - done;
    const uint64_t chunk = skew != 0 || rest < kSectorSize
                               ? std::min(rest, kSectorSize - skew)
                               : std::min(align_down(rest, kSectorSize), kCipherChunkSize);
    chunks.push_back(step(done, chunk));
    done += chunk;
    if (done < length && chunks.size() < max_parallel) continue;
    co_await when_all(chunks);
    chunks.clear();
  }
}

template <typename Work>
Task<> compute_if_large(uint64_t size, Work work) {
  if (size > kMaxCipherSizeOnLoop) {
    co_await run_compute(work);
  } else {
    work();
  }
}

}  // namespace

Task<> DataCipher::read(File& file, HostOffset host, GuestOffset guest, Bytes into) const {
  return in_chunks(host, into.size(), [=, this, &file](uint64_t done, uint64_t length) {
    return read_chunk(file, host + done, guest + done, into.subspan(done, length));
  });
}

Task<> DataCipher::write(File& file, HostOffset host, GuestOffset guest, ConstBytes data) const {
  return in_chunks(host, data.size(), [=, this, &file](uint64_t done, uint64_t length) {
    return write_chunk(file, host + done, guest + done, data.subspan(done, length));
  });
}

Task<> DataCipher::read_chunk(File& file, HostOffset host, GuestOffset guest, Bytes into) const {
  const Buffer sector = into.size() < kSectorSize ? Buffer(kSectorSize) : Buffer();
  const Bytes whole = sector.empty() ? into : sector.bytes();
  co_await file.read(host.aligned_down(kSectorSize), whole);
  co_await compute_if_large(whole.size(),
                            [&] { sectors_->decrypt(sector_number(host, guest), whole, whole); });
  if (!sector.empty()) copy_bytes(whole.subspan(host.within(kSectorSize), into.size()), into);
}

Task<> DataCipher::write_chunk(File& file, HostOffset host, GuestOffset guest,
                               ConstBytes data) const {
  const Buffer encrypted(std::max(data.size(), kSectorSize));
  if (data.size() < kSectorSize) {
    co_await read_chunk(file, host.aligned_down(kSectorSize), guest, encrypted.bytes());
    copy_bytes(data, encrypted.bytes().subspan(host.within(kSectorSize)));
    data = encrypted.bytes();
  }
  co_await compute_if_large(
      data.size(), [&] { sectors_->encrypt(sector_number(host, guest), data, encrypted.bytes()); });
  co_await file.write(host.aligned_down(kSectorSize), encrypted.bytes());
}

}  // namespace diskport
