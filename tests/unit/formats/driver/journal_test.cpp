#include "formats/driver/journal.h"

#include <gtest/gtest.h>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

class JournalTest : public testing::Test {
 protected:
  JournalTest() { journal.note_used_end(HostOffset(3 * kMiB)); }

  // Returns the memory as another process would find it.
  std::vector<uint64_t> memory() const {
    SharedMemory shared{UniqueFd(dup(journal.fd()))};
    const SharedMemory::Words words = shared.map_all();
    return {words.begin(), words.end()};
  }

  static std::map<TablePlace, uint64_t> words_in(const std::vector<uint64_t>& memory) {
    std::map<TablePlace, uint64_t> words;
    for (const auto& entries : JournalContents::parse(memory, "disk").entries) {
      for (TablePlace place = entries.place; const uint64_t word : entries.words) {
        words[place] = word;
        ++place.word;
      }
    }
    return words;
  }

  Journal journal{{"disk", "qcow2", true}};
};

TEST_F(JournalTest, NamesItsImageUntilItIsFinished) {
  const std::optional<JournalSubject> subject = JournalContents::subject_of(memory());
  ASSERT_TRUE(subject);
  EXPECT_EQ(std::tie(subject->name, subject->format, subject->bypasses_page_cache),
            std::make_tuple("disk", "qcow2", true));
  EXPECT_EQ(JournalContents::parse(memory(), "disk").used_end, HostOffset(3 * kMiB));
  journal.finish();
  EXPECT_FALSE(JournalContents::subject_of(memory()));
}

TEST_F(JournalTest, HasTheLastValueOfEachWordThatIsNotForgottenAndReusesItsMemory) {
  std::mt19937_64 random(1);
  std::map<TablePlace, uint64_t> latest;
  for (int round = 0; round < 40; ++round) {
    const uint64_t moment = journal.now();
    std::set<TablePlace> recent;
    for (int record = 0; record < 600; ++record) {
      TablePlace place{static_cast<TablePlace::Level>(random() % 2), random() % 20'000};
      const size_t room = Journal::kBlockWords - (place.word % Journal::kBlockWords);
      std::vector<uint64_t> words(std::min(room, 1 + (random() % 40)));
      std::ranges::generate(words, std::ref(random));
      journal.note_entries(place, words);
      for (const uint64_t word : words) {
        latest[place] = word;
        recent.insert(place);
        ++place.word;
      }
    }
    journal.forget_entries_before(moment);
    const std::map<TablePlace, uint64_t> found = words_in(memory());
    ASSERT_TRUE(std::ranges::includes(latest, found));
    ASSERT_TRUE(std::ranges::all_of(recent, [&](TablePlace at) { return found.contains(at); }));
  }
  EXPECT_LE(memory().size() * sizeof(uint64_t), kMiB);
}

TEST_F(JournalTest, AsksForACommitWhenItIsLarge) {
  const std::vector<uint64_t> words(Journal::kBlockWords);
  for (int record = 0; record < 5000; ++record) journal.note_entries({}, words);
  EXPECT_TRUE(journal.is_overfull());
  journal.forget_entries_before(journal.now());
  EXPECT_FALSE(journal.is_overfull());
}

TEST_F(JournalTest, KeepsBitmapChunksWhenEntriesAreForgotten) {
  journal.add_bitmap_chunk(2, 7)[5] = 0x81;
  journal.forget_entries_before(journal.now() + 1);
  const std::vector<uint64_t> words = memory();
  const JournalContents contents = JournalContents::parse(words, "disk");
  EXPECT_EQ(contents.bitmaps.at(2).find(7 * Journal::kBitmapChunkSize)->second[5], 0x81);
}

TEST_F(JournalTest, IsRefusedAfterAStrayWriteToARecordOrToTheEnd) {
  journal.note_entries({TablePlace::kL2, 9}, std::array<uint64_t, 2>{1, 2});
  constexpr size_t kSecondPage = 64 * kKiB / sizeof(uint64_t);
  std::vector<size_t> places{0, 1};
  for (size_t word = 0; word < 7; ++word) places.push_back(kSecondPage + word);
  for (const size_t place : places) {
    std::vector<uint64_t> damaged = memory();
    damaged[place] ^= uint64_t{1} << 20;
    EXPECT_THROW(words_in(damaged), Error) << "word " << place;
  }
}

}  // namespace
}  // namespace diskport::test
