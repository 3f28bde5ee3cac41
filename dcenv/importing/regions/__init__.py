"""The regions whose measured prices, carbon and weather `dcenv import region` knows where to find."""
