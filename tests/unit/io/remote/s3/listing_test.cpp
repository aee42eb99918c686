#include "io/remote/s3/listing.h"

#include <gtest/gtest.h>

namespace diskport::test {
namespace {

// AWS writes a space as '+', which Ceph does not.
TEST(S3Listing, KeysAreDecodedOnlyIfTheServerHasEncodedThem) {
  const std::string start = "<ListBucketResult><Contents><Key>a+b%2B&amp;</Key></Contents>";
  const std::string end = "</ListBucketResult>";
  EXPECT_EQ(ListingPage::parse(start + end)->keys.at(0), "a+b%2B&");
  EXPECT_EQ(ListingPage::parse(start + "<EncodingType>url</EncodingType>" + end)->keys.at(0),
            "a b+&");
}

TEST(S3Listing, AnythingElseIsNoListing) {
  for (const char* document : {"", "<html/>", "<ListBucketResult><IsTruncated>",
                               "<!DOCTYPE a [<!ENTITY b 'c'>]><ListBucketResult/>"})
    EXPECT_FALSE(ListingPage::parse(document)) << document;
}

}  // namespace
}  // namespace diskport::test
