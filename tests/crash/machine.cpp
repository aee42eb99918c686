#include "tests/crash/machine.h"

#include <filesystem>

#include "io/loop.h"

namespace diskport::test {

class Machine::SimulatedFile final : public MemoryFile {
 public:
  SimulatedFile(Machine& machine, size_t index)
      : MemoryFile(machine.initial_[index]), machine_(machine), index_(index) {}

  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    const bool fails = co_await begin_call();
    if (fails) raise_fault();
    co_return co_await MemoryFile::read_some(offset, into);
  }

  // One that fails has written its first half.
  Task<> write(HostOffset offset, ConstBytes data) override {
    const bool fails = co_await begin_call();
    if (fails) data = data.first(align_down(data.size() / 2, kSectorSize));
    Change& change = record(Change::kWrite, offset.value(), data.size());
    append(change.data, data);
    change.extends_file = !data.empty() && offset.value() + data.size() > size();
    put(offset.value(), data);
    co_await dawdle();
    if (fails) raise_fault();
  }

  Task<bool> try_zero(HostOffset offset, uint64_t length, Provision /*provision*/) override {
    const bool fails = co_await begin_call();
    if (fails) raise_fault();
    record(Change::kZero, offset.value(), length);
    clear(offset.value(), length);
    co_await dawdle();
    co_return true;
  }

  Task<> resize(uint64_t size, Provision /*provision*/) override {
    const bool fails = co_await begin_call();
    if (fails) raise_fault();
    record(Change::kResize, size, 0);
    set_size(size);
  }

  // It covers only the changes that were made before it began.
  Task<> sync(Barrier barrier) override {
    const std::filesystem::path source = barrier.file_name();
    const std::string site = fmt::format("{}/{}:{}", source.parent_path().filename().native(),
                                         source.filename().native(), barrier.line());
    machine_.barriers_.insert(site);
    const size_t covered = machine_.changes_.size();
    const bool fails = co_await begin_call();
    co_await dawdle();
    machine_.has_failed_to_sync_ |= fails;
    has_failed_to_sync_ |= fails;
    if (has_failed_to_sync_) raise_fault();
    machine_.critical_moments_.push_back(machine_.tick());
    if (site == machine_.faults_.dropped_barrier) co_return;
    const Time now = machine_.tick();
    for (Change& change : std::span(machine_.changes_).first(covered)) {
      if (change.file == index_) change.durable = std::min(change.durable, now);
    }
  }

 private:
  Task<> dawdle() {
    for (uint64_t turns = machine_.random_() % (machine_.random_() % 16 == 0 ? 40 : 3); turns > 0;
         --turns)
      co_await Yield();
  }

  // Yields whether this call is the one to fail.
  Task<bool> begin_call() {
    const bool fails = machine_.calls_++ == machine_.faults_.failing_call;
    co_await dawdle();
    co_return fails;
  }

  [[noreturn]] void raise_fault() const { fail(machine_.faults_.error, "injected fault"); }

  Change& record(Change::Kind kind, uint64_t offset, uint64_t length) {
    return machine_.changes_.emplace_back(Change{
        .kind = kind, .file = index_, .offset = offset, .length = length, .made = machine_.tick()});
  }

  Machine& machine_;
  const size_t index_;
  bool has_failed_to_sync_ = false;
};

Machine::Machine(Files initial, uint64_t seed, Faults faults)
    : initial_(std::move(initial)), faults_(std::move(faults)), random_(seed) {
  for (size_t index = 0; index < initial_.size(); ++index)
    files_.push_back(std::make_shared<SimulatedFile>(*this, index));
}

std::shared_ptr<File> Machine::file(size_t index) const {
  return index < files_.size() ? files_[index] : nullptr;
}

Machine::Files Machine::contents() const {
  Files contents;
  for (const auto& file : files_) contents.push_back(file->bytes());
  return contents;
}

void Machine::Change::apply(uint64_t from, uint64_t to, Bytes bytes) const {
  const Bytes part = bytes.subspan(from, to - from);
  if (kind == kZero) {
    zero_bytes(part);
  } else {
    copy_bytes(ConstBytes(data).subspan(from - offset, part.size()), part);
  }
}

Machine::Files Machine::after_power_loss(Time moment, std::mt19937_64& random) const {
  std::bernoulli_distribution keeps_change(std::array{0.1, 0.5, 0.5, 0.9}[random() % 4]);
  std::bernoulli_distribution is_torn(0.3);
  Files files = initial_;
  // A size is lost or kept apart from the data, so bytes may be stored past it and not be seen.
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
