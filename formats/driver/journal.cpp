// A journal is a row of pages of native 64-bit words. The first page has a Header. Each other one
// has a label, the number of words that its records take, and those records:
//
//   checksum | size << 32 | table | position | `size` words
//
// Entries are in pages that are labelled with consecutive numbers, and there `table` is the level.
// In a page of bitmap chunks it is the bitmap, and the checksum leaves out the words, which change
// in place. A record counts once the page's number of words includes it.
#include "formats/driver/journal.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <algorithm>
#include <array>
#include <bitset>

#include "io/base/error.h"

namespace diskport {
namespace journal_layout {
namespace {

using Words = std::span<uint64_t>;
using ConstWords = std::span<const uint64_t>;

// Under systemd, an upgraded program may be handed a journal, so a new layout needs a new magic.
constexpr uint64_t kMagic = 0x316c'6e72'6a70'6b64;
constexpr uint64_t kPageBytes = 64 * kKiB;
constexpr size_t kPageWords = kPageBytes / sizeof(uint64_t);
constexpr size_t kMaxEntryPages = 16 * kMiB / kPageBytes;
constexpr size_t kChunkWords = Journal::kBitmapChunkSize / sizeof(uint64_t);

struct Header {
  uint64_t magic;
  // This is 0 unless the image needs recovery. See sealed().
  uint64_t used_end;
  uint64_t has_failed_to_sync;
  uint64_t bypasses_page_cache;
  std::array<char, 16> format;
  std::array<char, 2048> name;
};

constexpr size_t kLabel = 0;
constexpr size_t kUsed = 1;
constexpr size_t kPageHead = 2;
constexpr uint64_t kFreePage = 0;
constexpr uint64_t kBitmapPage = UINT64_MAX;
constexpr size_t kRecordHead = 3;

struct Record {
  uint32_t table = 0;
  uint64_t position = 0;
  ConstWords words;
};

Header& header_in(Words memory) { return *reinterpret_cast<Header*>(memory.data()); }
const Header& header_in(ConstWords memory) {
  return *reinterpret_cast<const Header*>(memory.data());
}

// Whoever finds the new value, after the process has died, also finds all that was stored before.
void publish(uint64_t& word, uint64_t value) {
  std::atomic_ref(word).store(value, std::memory_order_release);
}

// Joins the number of sectors before `end` with a checksum, in one word that is never 0.
constexpr int kSealBits = 17;
uint64_t sealed(HostOffset end) {
  const uint64_t sectors = end.value() / kSectorSize;
  return (sectors << kSealBits) | (XXH3_64bits(&sectors, sizeof sectors) >> (64 - kSealBits)) | 1;
}

uint64_t checksum_of(ConstWords record, uint64_t label) {
  const ConstWords covered = (label == kBitmapPage ? record.first(kRecordHead) : record).subspan(1);
  return XXH3_64bits_withSeed(covered.data(), covered.size_bytes(), label);
}

bool has_room(ConstWords page, size_t words) {
  return !page.empty() && kPageHead + page[kUsed] + kRecordHead + words <= page.size();
}

// Returns where the record's words have been put.
Words append_record(Words page, const Record& record) {
  const Words stored = page.subspan(kPageHead + page[kUsed], kRecordHead + record.words.size());
  stored[1] = (uint64_t{record.words.size()} << 32) | record.table;
  stored[2] = record.position;
  std::ranges::copy(record.words, stored.begin() + kRecordHead);
  stored[0] = checksum_of(stored, page[kLabel]);
  publish(page[kUsed], page[kUsed] + stored.size());
  return stored.subspan(kRecordHead);
}

class Parser {
 public:
  explicit Parser(const std::string& image_name) : image_name_(image_name) {}

  JournalContents parse(ConstWords memory) {
    require(memory.size() >= kPageWords && header_in(memory).magic == kMagic);
    contents_.used_end = HostOffset((header_in(memory).used_end >> kSealBits) * kSectorSize);
    require(sealed(contents_.used_end) == header_in(memory).used_end);
    if (header_in(memory).has_failed_to_sync != 0) fail(EIO, "{}: a sync has failed", image_name_);
    std::map<uint64_t, ConstWords> entry_pages;
    for (size_t start = kPageWords; start + kPageWords <= memory.size(); start += kPageWords) {
      const ConstWords page = memory.subspan(start, kPageWords);
      if (page[kLabel] == kBitmapPage) {
        for (const Record& record : records_in(page)) add_bitmap_chunk(record);
      } else if (page[kLabel] != kFreePage) {
        require(entry_pages.emplace(page[kLabel], page).second);
      }
    }
    for (uint64_t previous = 0; const auto& [label, page] : entry_pages) {
      require(previous == 0 || label == previous + 1);
      previous = label;
      for (const Record& record : records_in(page)) add_entries(record);
    }
    for (const auto& [start, block] : blocks_) collect_entries(start, block);
    return std::move(contents_);
  }

 private:
  struct Block {
    std::bitset<Journal::kBlockWords> is_set;
    std::array<uint64_t, Journal::kBlockWords> words;
  };

  // No part of a damaged journal is used. An entry whose successor is missing could point to a
  // cluster that has been given to other data since.
  void require(bool holds) const {
    if (!holds) fail(EBADMSG, "{}: the record of its last changes is damaged", image_name_);
  }

  std::vector<Record> records_in(ConstWords page) const {
    require(page[kUsed] <= kPageWords - kPageHead);
    std::vector<Record> records;
    for (ConstWords rest = page.subspan(kPageHead, page[kUsed]); !rest.empty();) {
      require(rest.size() >= kRecordHead && rest[1] >> 32 <= rest.size() - kRecordHead);
      const ConstWords stored = rest.first(kRecordHead + (rest[1] >> 32));
      require(stored[0] == checksum_of(stored, page[kLabel]));
      records.push_back({static_cast<uint32_t>(stored[1]), stored[2], stored.subspan(kRecordHead)});
      rest = rest.subspan(stored.size());
    }
    return records;
  }

  void add_bitmap_chunk(const Record& record) {
    require(record.words.size() == kChunkWords && record.position <= UINT32_MAX);
    const auto* bits = reinterpret_cast<const uint8_t*>(record.words.data());
    contents_.bitmaps[record.table].emplace(record.position * Journal::kBitmapChunkSize,
                                            ConstBytes(bits, Journal::kBitmapChunkSize));
  }

  void add_entries(const Record& record) {
    uint64_t index = record.position % Journal::kBlockWords;
    require(record.table <= TablePlace::kL2 &&
            fits(index, record.words.size(), Journal::kBlockWords));
    Block& block = blocks_[{static_cast<TablePlace::Level>(record.table), record.position - index}];
    for (const uint64_t word : record.words) {
      block.is_set.set(index);
      block.words[index++] = word;
    }
  }

  void collect_entries(TablePlace start, const Block& block) {
    for (size_t index = 0; index < Journal::kBlockWords; ++index) {
      if (!block.is_set[index]) continue;
      if (index == 0 || !block.is_set[index - 1])
        contents_.entries.push_back({{start.level, start.word + index}, {}});
      contents_.entries.back().words.push_back(block.words[index]);
    }
  }

  const std::string& image_name_;
  std::map<TablePlace, Block> blocks_;
  JournalContents contents_;
};

template <size_t kSize>
std::string text_in(const std::array<char, kSize>& field) {
  return {field.begin(), std::ranges::find(field, '\0')};
}

}  // namespace
}  // namespace journal_layout

Journal::Journal(const JournalSubject& subject)
    : header_(memory_.grow(journal_layout::kPageBytes)) {
  journal_layout::Header& header = journal_layout::header_in(header_);
  header.magic = journal_layout::kMagic;
  header.bypasses_page_cache = subject.bypasses_page_cache ? 1 : 0;
  subject.format.copy(header.format.data(), header.format.size());
  subject.name.copy(header.name.data(), header.name.size());
}

void Journal::note_used_end(HostOffset end) {
  journal_layout::publish(journal_layout::header_in(header_).used_end, journal_layout::sealed(end));
}

void Journal::note_failed_sync() {
  journal_layout::publish(journal_layout::header_in(header_).has_failed_to_sync, 1);
}

void Journal::finish() { JournalContents::finish(header_); }

void Journal::restart() {
  finish();
  forget_entries_before(UINT64_MAX);
  const std::lock_guard lock(mutex_);
  for (const Words page : std::exchange(bitmap_pages_, {})) free_page(page);
}

void Journal::free_page(Words page) {
  using namespace journal_layout;
  free_pages_.push_back(page);
  publish(page[kLabel], kFreePage);
  SharedMemory::discard(page);
}

bool Journal::needs_recovery() const { return JournalContents::subject_of(header_).has_value(); }

Journal::Words Journal::take_page(uint64_t label) {
  using namespace journal_layout;
  if (free_pages_.empty()) free_pages_.push_back(memory_.grow(kPageBytes));
  const Words page = free_pages_.back();
  free_pages_.pop_back();
  page[kUsed] = 0;
  publish(page[kLabel], label);
  return page;
}

void Journal::note_entries(TablePlace place, std::span<const uint64_t> words) {
  using namespace journal_layout;
  const std::lock_guard lock(mutex_);
  if (entry_pages_.empty() || !has_room(entry_pages_.back(), words.size())) {
    entry_pages_.push_back(take_page(last_sequence_ + 1));
    ++last_sequence_;
    is_overfull_ = entry_pages_.size() > kMaxEntryPages;
  }
  append_record(entry_pages_.back(), {place.level, place.word, words});
}

uint64_t Journal::now() {
  const std::lock_guard lock(mutex_);
  return last_sequence_;
}

void Journal::forget_entries_before(uint64_t moment) {
  using namespace journal_layout;
  const std::lock_guard lock(mutex_);
  while (!entry_pages_.empty() && entry_pages_.front()[kLabel] < moment) {
    free_page(entry_pages_.front());
    entry_pages_.pop_front();
  }
  is_overfull_ = entry_pages_.size() > kMaxEntryPages;
}

Bytes Journal::add_bitmap_chunk(uint32_t bitmap, uint64_t chunk) {
  using namespace journal_layout;
  static constexpr std::array<uint64_t, kChunkWords> kClean{};
  const std::lock_guard lock(mutex_);
  if (bitmap_pages_.empty() || !has_room(bitmap_pages_.back(), kChunkWords))
    bitmap_pages_.push_back(take_page(kBitmapPage));
  const Words bits = append_record(bitmap_pages_.back(), {bitmap, chunk, kClean});
  return {reinterpret_cast<uint8_t*>(bits.data()), bits.size_bytes()};
}

std::optional<JournalSubject> JournalContents::subject_of(std::span<const uint64_t> memory) {
  using namespace journal_layout;
  if (memory.size() < kPageWords || header_in(memory).used_end == 0) return std::nullopt;
  const Header& header = header_in(memory);
  return JournalSubject{text_in(header.name), text_in(header.format),
                        header.bypasses_page_cache != 0};
}

JournalContents JournalContents::parse(std::span<const uint64_t> memory,
                                       const std::string& image_name) {
  return journal_layout::Parser(image_name).parse(memory);
}

void JournalContents::finish(std::span<uint64_t> memory) {
  using namespace journal_layout;
  if (memory.size() >= kPageWords) publish(header_in(memory).used_end, 0);
}

}  // namespace diskport
