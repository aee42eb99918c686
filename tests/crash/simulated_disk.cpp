#include "tests/crash/simulated_disk.h"

#include "tests/crash/simulated_file.h"

namespace diskport::test {

SimulatedDisk::SimulatedDisk(Files initial, uint64_t seed, Faults faults)
    : initial_(std::move(initial)),
      faults_(std::move(faults)),
      free_blocks_(faults_.free_blocks),
      random_(seed) {
  for (size_t index = 0; index < initial_.size(); ++index)
    files_.push_back(std::make_shared<SimulatedFile>(*this, index));
}

std::unique_ptr<SimulatedDisk> SimulatedDisk::after_kill(Faults faults) const {
  auto survivor = std::make_unique<SimulatedDisk>(initial_, now_, std::move(faults));
  survivor->free_blocks_ = free_blocks_;
  survivor->changes_ = changes_;
  survivor->now_ = now_;
  for (size_t index = 0; index < files_.size(); ++index)
    survivor->files_[index]->take_state_of(*files_[index]);
  return survivor;
}

std::shared_ptr<File> SimulatedDisk::file(size_t index) const {
  return index < files_.size() ? files_[index] : nullptr;
}

SimulatedDisk::Files SimulatedDisk::contents() const {
  Files contents;
  for (const auto& file : files_) contents.push_back(file->bytes());
  return contents;
}

void SimulatedDisk::Change::apply(uint64_t from, uint64_t to, Bytes bytes) const {
  const Bytes changed = bytes.subspan(from, to - from);
  if (kind == kZero) {
    zero_bytes(changed);
  } else {
    copy_bytes(ConstBytes(data).subspan(from - offset, changed.size()), changed);
  }
}

SimulatedDisk::Files SimulatedDisk::after_power_loss(Time moment, std::mt19937_64& random) const {
  std::bernoulli_distribution keeps_change(std::array{0.1, 0.5, 0.5, 0.9}[random() % 4]);
  std::bernoulli_distribution is_torn(0.3);
  Files files = initial_;
  // A change of size is kept or lost independently of the data, so the sizes are tracked apart and
  // applied last.
  std::vector<uint64_t> sizes(files.size());
  std::ranges::transform(files, sizes.begin(), &ByteVector::size);
  for (const Change& change : changes_) {
    if (change.made > moment) break;
    const bool is_durable = change.durable <= moment;
    if (!is_durable && !keeps_change(random)) continue;
    ByteVector& bytes = files[change.file];
    uint64_t& size = sizes[change.file];
    const uint64_t end = change.offset + change.length;
    if (change.kind == Change::kResize && change.offset < size) bytes.resize(change.offset);
    if (change.kind == Change::kResize) size = end;
    if (change.extends_file) size = std::max(size, end);
    bytes.resize(std::max(bytes.size(), end));
    const bool tears = !is_durable && is_torn(random);
    for (uint64_t at = change.offset, next = 0; at < end; at = next) {
      next = tears ? std::min(end, align_up(at + 1, kSectorSize)) : end;
      if (!tears || random() % 2 != 0) change.apply(at, next, bytes);
    }
  }
  for (size_t index = 0; index < files.size(); ++index) files[index].resize(sizes[index]);
  return files;
}

}  // namespace diskport::test
